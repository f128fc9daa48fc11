"""The one way in for labelled data, what a user can say about it, and the table that shows the result."""
