"""report.html: one page that holds its own figures, runs no script and makes no request."""
