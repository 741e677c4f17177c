__version__ = "0.1.0"
RESULT_FORMAT = 1
