from gp_ppl.errors import FitWarning, InputError

__all__ = ["FitWarning", "InputError"]
