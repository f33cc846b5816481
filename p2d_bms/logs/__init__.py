"""Reading users' logs and the bundled ones, and writing result files.

`reader.Log` drives the work. `formats` and `captures` turn bytes into a table, `columns` turns the table into
quantities, and `checks` tests whether they are believable. A hole is a stretch of a log where rows are missing. It
reaches the estimator as a gap, unless the file's charge counter says what flowed in it.
"""
