"""The anomaly benchmarks, whose layouts say which values are anomalies."""
