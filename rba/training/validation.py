def make_validator(settings, trained, scorer, device):
    return None
