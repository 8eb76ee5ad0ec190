# A study keeps its data and arguments. R's formulas are evaluated in the data, and a saved study is made again of them.
fecund_study <- function(data, ...) {
  python <- call_python(bridge()$study, data, ...)
  structure(list(python = python, data = data, arguments = list(...)), class = "fecund_study")
}

as_python.fecund_study <- function(x, ...) {
  if (reticulate::py_is_null_xptr(x$python)) {
    # Its cautions were given when it was first made, and its results still carry them.
    x <- suppressWarnings(do.call(fecund_study, c(list(x$data), x$arguments)), classes = "fecund_warning")
  }
  x$python
}

print.fecund_study <- function(x, ...) {
  writeLines(reticulate::py_str(as_python(x)))
  invisible(x)
}
