"""The failure of a search for a closed form."""


class NoClosedFormError(ValueError):
    """No closed form was found. The message says why, and what gives the numbers."""


class Obstacle(Exception):
    """Why a search ended, as a clause for the message of a `NoClosedFormError`."""
