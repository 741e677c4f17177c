"""Other tools' formats, with a package for each."""
