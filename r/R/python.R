# The border with Python. Its other side is jaxfecund/bridge.py.

modules <- new.env()

# The Python package's source and its pyproject.toml are installed with this package, so the two always match.
python_folder <- function() system.file("python", package = "jaxfecund")

.onLoad <- function(libname, pkgname) {
  project <- RcppTOML::parseTOML(file.path(python_folder(), "pyproject.toml"))$project
  reticulate::py_require(project$dependencies, python_version = project$`requires-python`)
}

# The Python package, which is imported on first use.
jf <- function() {
  if (is.null(modules$jf)) {
    reticulate::import("sys", convert = FALSE)$path$insert(0L, python_folder())
    tryCatch(
      modules$bridge <- reticulate::import("jaxfecund.bridge", convert = FALSE),
      python.builtin.ImportError = function(error) {
        stop(
          "The Python at ", reticulate::py_exe(), " lacks a package that jaxfecund needs. Install there the ",
          "packages that reticulate::py_require() lists, or restart R and call ",
          "Sys.setenv(RETICULATE_PYTHON = \"managed\") first.\n", conditionMessage(error),
          call. = FALSE
        )
      }
    )
    modules$jf <- reticulate::import("jaxfecund", convert = FALSE)
  }
  modules$jf
}

bridge <- function() {
  jf()
  modules$bridge
}

# Call a Python function with R's values, and return its result unconverted. Conditions are reported against `.call`.
call_python <- function(f, ..., .call = sys.call(-1)) {
  force(.call)
  arguments <- lapply(list(...), to_python)
  outcome <- do.call(bridge()$call, c(list(f), arguments))
  for (caution in reticulate::py_to_r(outcome$cautions)) {
    warning(warningCondition(caution$text, code = caution$code, class = "fecund_warning", call = .call))
  }
  error <- reticulate::py_to_r(outcome$error)
  if (!is.null(error)) {
    stop(errorCondition(error$text, class = c(error$kind, "fecund_error"), call = .call))
  }
  outcome$result
}

# The body of each function in api.R. Only the arguments that the user gave are passed, so the defaults are Python's.
forward <- function(name, frame = parent.frame()) {
  caller <- sys.parent()
  accepted <- names(formals(sys.function(caller)))
  given <- Filter(function(argument) !eval(call("missing", as.name(argument)), frame), accepted)
  arguments <- mget(as.character(given), frame)
  prepared <- Map(prepare, arguments, given, list(arguments[["study"]]))
  result <- do.call(call_python, c(list(bridge()$find(name)), prepared, .call = sys.call(caller)), quote = TRUE)
  if (name == "censoring_weights") {
    return(replace(arguments$study, c("python", "weighting"), list(result, arguments)))
  }
  if (inherits(result, "python.builtin.NoneType")) invisible() else from_python(result)
}

prepare <- function(value, argument, study) {
  if (argument %in% c("params", "fixed", "truth")) {
    names(value) <- if (!is.null(names(value))) python_names(names(value))
  }
  if (argument %in% c("result", "table") && is.data.frame(value)) {
    attr(value, "python") <- NULL # The table itself is meant, and not the bootstrap or the test that it stands for.
  }
  # With a study's data at hand, R evaluates a formula's terms, as it does for a fit. by = ~ arm only names a column.
  has_terms <- inherits(study, "fecund_study") && !argument %in% c("by", "exposure", "treatment")
  if (has_terms) map_formulas(value, formula_text, study$data) else value
}

to_python <- function(x) {
  if (reticulate::is_py_object(x)) {
    if (reticulate::py_is_null_xptr(x)) refuse("This model is from an earlier session. Make it again.")
    return(x)
  }
  if (is.data.frame(x)) {
    whole <- attr(x, "python") # such as the bootstrap whose table this is
    return(if (is.null(whole) || reticulate::py_is_null_xptr(whole)) frame_to_python(x) else whole)
  }
  if (inherits(x, "formula")) {
    return(to_python(deparse1(x[[length(x)]], width.cutoff = 500)))
  }
  if (is.list(x) && is.object(x) && !inherits(x, c("AsIs", "POSIXlt"))) {
    return(as_python(x))
  }
  if (is.matrix(x) && !is.null(colnames(x))) {
    return(frame_to_python(as.data.frame(x)))
  }
  if (is.null(x) || is.function(x) || is.matrix(x)) {
    return(reticulate::r_to_py(x))
  }
  if (is.list(x) && !inherits(x, "POSIXlt")) {
    return(reticulate::r_to_py(lapply(x, to_python)))
  }
  is_scalar <- length(x) == 1 && !inherits(x, "AsIs")
  bridge()$value_from_r(column_to_python(x), as.list(names(x)), is_scalar)
}

frame_to_python <- function(x) {
  columns <- list()
  for (place in seq_along(x)) {
    # A matrix that stands as one column gives several, as it does in data.frame().
    columns <- c(columns, if (NCOL(x[[place]]) > 1) data.frame(as.list(x)[place], check.names = FALSE) else x[place])
  }
  # A column of lists, such as a nested table, cannot be a covariate.
  columns <- Filter(function(column) is.atomic(column) || inherits(column, "POSIXlt"), columns)
  rows <- if (.row_names_info(x) > 0) column_to_python(attr(x, "row.names"))
  bridge()$frame_from_r(as.list(names(columns)), unname(lapply(columns, column_to_python)), rows, attr(x, "record"))
}

# Every vector crosses as doubles, the only type in which reticulate keeps NA, beside the attributes that explain them.
column_to_python <- function(x) {
  if (inherits(x, "POSIXlt")) x <- as.POSIXct(x)
  meaning <- c("class", "levels", "tzone", "units", "label", "labels", "value.labels", "na_values", "na_range")
  kept <- Filter(is.atomic, attributes(x)[intersect(meaning, names(attributes(x)))])
  if (is.factor(x)) kept$levels <- paste(levels(x)) # The level that addNA() makes is a level like any other.
  if (!is.null(names(x))) kept$names <- names(x)
  cells <- as.vector(unclass(x))
  text <- NULL
  if (is.character(cells)) {
    text <- unique(cells[!is.na(cells)])
    cells <- match(cells, text)
  }
  list(
    type = typeof(x), numbers = as.array(as.double(cells)), text = as.list(enc2utf8(as.character(text))),
    attributes = lapply(kept, column_to_python)
  )
}

from_python <- function(x) {
  if (!reticulate::is_py_object(x)) {
    return(x)
  }
  rebuild(reticulate::py_to_r(bridge()$for_r(x)))
}

# Make the R value that bridge.for_r() has described.
rebuild <- function(x) {
  cells <- function() as.vector(x$cells)
  value <- switch(x$kind,
    "NULL" = return(NULL),
    python = return(x$object),
    list = lapply(x$items, rebuild),
    double = replace(cells(), is.nan(cells()), NA),
    integer = as.integer(cells()),
    logical = as.logical(cells()),
    character = as.character(unlist(x$text))[cells()]
  )
  attributes(value) <- lapply(x$attributes, rebuild)
  value
}

as_python <- function(x, ...) UseMethod("as_python")
