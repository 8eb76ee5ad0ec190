# A study keeps its data and arguments. R's formulas are evaluated in the data, and a saved study is made again of them.
fecund_study <- function(data, ...) {
  if (is.character(data)) refuse("The data must be a data frame. fecund_read() gives one from a file.")
  unpacked <- unpack_data(data, list(...))
  new_study(unpacked$data, unpacked$arguments, sys.call())
}

new_study <- function(data, arguments, call) {
  sent <- data
  if (is.data.frame(data)) {
    # Python would read a text such as "Yes" or "1.0" as a number, and R's formulas could not get the text back.
    is_text <- vapply(data, function(x) is.character(x) && !is.object(x), NA) & !names(data) %in% unlist(arguments)
    sent[is_text] <- lapply(data[is_text], function(x) factor(x, sort(unique(x), method = "radix")))
  }
  python <- do.call(call_python, c(list(bridge()$study, sent), arguments, .call = call), quote = TRUE)
  structure(list(python = python, data = data, arguments = arguments), class = "fecund_study")
}

# Multiple imputations or a survey design as a data frame, with the arguments that say what its columns are.
unpack_data <- function(data, arguments) {
  implied <- list()
  if (inherits(data, "mids")) {
    data <- mice::complete(data, "long")
    implied <- list(imputation = ".imp")
  } else if (inherits(data, c("survey.design", "svyrep.design"))) {
    check_design(data)
    columns <- list(weights = 1 / data$prob, cluster = data$cluster[[1]], survey_strata = data$strata[[1]])
    columns <- columns[c(TRUE, data$has.strata || anyDuplicated(columns$cluster) > 0, data$has.strata)]
    implied <- stats::setNames(as.list(paste0("(", names(columns), ")")), names(columns))
    data <- data$variables
    data[unlist(implied)] <- lapply(columns, unname)
  }
  if (length(twice <- intersect(names(implied), names(arguments)))) {
    refuse("The data already give ", twice[1], ". Leave that argument out.")
  }
  list(data = data, arguments = c(arguments, implied))
}

check_design <- function(design) {
  if (!inherits(design, "survey.design2") || !is.null(design$postStrata) || !is.data.frame(design$variables)) {
    refuse(
      "Only a design from svydesign(), without calibration, can be read. Give its data frame, and name the columns ",
      "in weights, cluster and survey_strata. For replicate weights, use fecund_refit()."
    )
  }
  units <- stats::ave(as.integer(factor(design$cluster[[1]])), design$strata[[1]], FUN = function(x) length(unique(x)))
  if (any(units < design$fpc$sampsize[, 1])) {
    refuse("This part of a design has lost sampling units that the variance needs. Give the whole, and subset = .")
  }
  if (!is.null(design$fpc$popsize)) {
    caution("The finite population correction is not used, so the standard errors are conservative.")
  }
}

as_python.fecund_study <- function(x, ...) {
  if (reticulate::py_is_null_xptr(x$python)) {
    # Its cautions were given when it was first made, and its results still carry them.
    suppressWarnings(classes = "fecund_warning", {
      x <- if (is.null(x$weighting)) new_study(x$data, x$arguments, NULL) else do.call(censoring_weights, x$weighting)
    })
  }
  x$python
}

print.fecund_study <- function(x, ...) {
  writeLines(reticulate::py_str(as_python(x)))
  invisible(x)
}
