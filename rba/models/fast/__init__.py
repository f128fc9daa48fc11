def speed_up(model, dtype):
    return model
