# R's formulas for Python. Python keeps the raw variables and multiplies out the interactions. It calls back for the
# value of everything else, such as factor(parity) or ns(age, 3), whenever the variables take new values. The other
# side is jaxfecund/formulas/supplied.py.

# The terms that Python knows, so that a term which means the same in two fits is spelt the same in both.
supplied <- new.env()

# Give a formula its own copy of the constants and functions that it names, so that it means the same when they have
# changed, or in another session.
self_contained <- function(formula, data) {
  home <- environment(formula)
  right <- formula[[length(formula)]]
  variables <- setdiff(all.vars(right), c(names(data), "cycle"))
  functions <- setdiff(all.names(right), variables)
  objects <- c(lapply(variables, get0, home), lapply(functions, get0, home, mode = "function"))
  objects <- Filter(Negate(is.null), stats::setNames(objects, c(variables, functions)))
  objects$.contrasts <- get0(".contrasts", home, ifnotfound = getOption("contrasts"))
  environment(formula) <- list2env(objects, parent = globalenv())
  formula
}

# A formula's right-hand side as Python's text.
formula_text <- function(formula, data) {
  terms <- stats::terms(formula, data = data, specials = c("strata", "cluster", "frailty", "tt"))
  parts <- as.list(attr(terms, "variables"))[-1]
  if (length(special <- c(attr(terms, "offset"), unlist(attr(terms, "specials"))))) {
    refuse("A formula cannot hold ", deparse1(parts[[special[1]]]), ". ?fecund says what to use instead.")
  }
  home <- environment(self_contained(formula, data))
  is_member <- attr(terms, "factors") > 0
  products <- vapply(seq_along(labels(terms)), function(k) {
    paste(vapply(parts[is_member[, k]], factor_text, "", data, home), collapse = ":")
  }, "")
  pieces <- c(if (!attr(terms, "intercept")) "0", products)
  if (length(pieces)) paste(pieces, collapse = " + ") else "1"
}

factor_text <- function(expression, data, home) {
  name <- deparse1(expression, backtick = TRUE)
  if (is.call(expression) && identical(expression[[1]], quote(`|`))) {
    return(paste0("(", name, ")"))
  }
  if (is.name(expression) && make.names(name) == name && (is.null(data[[name]]) || is.numeric(data[[name]]))) {
    return(name)
  }
  objects <- mget(intersect(c(all.names(expression), ".contrasts"), names(home)), home)
  constants <- setdiff(names(objects), c(names(data), "cycle"))
  variables <- setdiff(all.vars(expression), constants)
  if (!length(variables)) {
    refuse(name, " uses no column of the data.")
  }
  examples <- lapply(data[intersect(variables, names(data))], `[`, 0)
  # A study refuses dates, and refuses or drops missing values, before any term is evaluated.
  has_dates <- any(vapply(examples, inherits, NA, c("Date", "POSIXt", "difftime")))
  if (has_dates || any(c("is.na", "addNA") %in% all.names(expression)) && anyNA(data[names(examples)])) {
    reads <- if (has_dates) "dates or durations" else "missing values"
    refuse(name, " reads ", reads, ", which a term cannot do. Compute a number or a factor from them, as a column of the data.")
  }
  definition <- list(expression = expression, objects = objects, examples = examples)
  known <- Find(function(term) identical(term$definition, definition), supplied[[name]])
  if (is.null(known)) {
    text <- formulas()$supply(name, as.list(variables), learner(definition), kind_of(expression))
    known <- list(definition = definition, text = reticulate::py_to_r(text))
    supplied[[name]] <- c(supplied[[name]], list(known))
  }
  known$text
}

formulas <- function() {
  jf()
  reticulate::import("jaxfecund.formulas", convert = FALSE)
}

# What tables and the methods paragraph may say of a term. Any other is called as it was typed.
kind_of <- function(expression) {
  if (is.name(expression)) {
    return("category")
  }
  inner <- if (length(expression) > 1) expression[[2]]
  head <- sub(".*::", "", deparse1(expression[[1]]))
  if (head %in% c("factor", "as.factor", "ordered", "relevel", "C") && !"labels" %in% names(expression)) {
    return(if (identical(kind_of(inner), "category")) "category")
  }
  if (is.name(inner) && length(all.vars(expression)) == 1) {
    switch(head, ns = , bs = "spline", poly = "polynomial")
  }
}

# The function with which Python has a term learn its knots or levels from a study. See Basis in supplied.py.
learner <- function(definition) {
  home <- list2env(definition$objects, parent = globalenv())
  function(variables, counts) {
    data <- variables_from_python(variables, definition$examples)
    counts <- reticulate::py_to_r(counts)
    is_counted <- any(counts != 1)
    if (is_counted) data <- lapply(data, `[`, rep(seq_along(counts), counts))
    learnt <- learn_call(definition$expression, data, home)
    value <- learnt$value
    if (NROW(value) != length(data[[1]])) {
      stop("it must have one value for each row.", call. = FALSE)
    }
    coding <- coding_of(value, home$.contrasts)
    rows <- landmarks(data, if (!is.null(coding$levels)) value)
    numbers <- as_numbers(value, coding$levels)
    evaluate <- evaluator(
      learnt$call, home, definition$examples, lapply(data, `[`, rows), numbers[rows, , drop = FALSE], coding$levels
    )
    evaluate(lapply(data, function(x) numeric())) # The landmarks must have the same values by themselves.
    formulas()$Basis(
      paste(deparse1(learnt$call), deparse1(coding)), evaluate, as.list(paste(coding$suffixes)),
      as.list(paste(coding$levels)), coding$contrasts, as.list(unname(attr(value, "knots"))), if (!is_counted) numbers
    )
  }
}

# A call's value, and the call with what it took from the data written into it: knots, as for predict.glm(), and also
# any summary, such as the mean in I(age - mean(age)).
learn_call <- function(call, data, home) {
  for (place in seq_along(call)[-1]) {
    if (is.call(call[[place]]) && any(all.vars(call[[place]]) %in% names(data))) {
      # A part may have no value by itself, as in the body of a function. It is then left as it is.
      call[place] <- list(tryCatch(learn_call(call[[place]], data, home)$call, error = function(e) call[[place]]))
    }
  }
  value <- eval(call, data, home)
  is_summary <- NROW(value) != length(data[[1]]) && is.atomic(value)
  list(value = value, call = if (is_summary) value else stats::makepredictcall(value, call))
}

# A term's levels and contrasts, and what each of its columns adds to its name, by the rules of model.matrix().
coding_of <- function(value, defaults) {
  if (is.factor(value) || is.logical(value) || is.character(value)) {
    if (!is.factor(value) || !all(tabulate(value, nlevels(value)))) {
      value <- factor(unique(value), exclude = if (!anyNA(levels(value))) NA)
    }
    if (is.null(attr(value, "contrasts"))) {
      attr(value, "contrasts") <- defaults[[1 + is.ordered(value)]]
    }
    columns <- stats::contrasts(value)
    coding <- list(levels = levels(value), contrasts = unname(columns))
  } else if (NCOL(value) == 1) {
    return(list(suffixes = ""))
  } else {
    columns <- value
    coding <- list()
  }
  c(coding, list(suffixes = if (is.null(colnames(columns))) paste(seq_len(ncol(columns))) else colnames(columns)))
}

as_numbers <- function(value, levels) {
  if (is.null(levels)) matrix(as.double(value), NROW(value)) else cbind(match(value, levels) - 1)
}

# A few rows that have every level of the term and of its variables, and each variable's extremes.
landmarks <- function(data, category) {
  rows <- lapply(data, function(x) {
    first <- which(!duplicated(x))
    if (length(first) > 100 && is.numeric(x)) c(first[1:20], which.min(x), which.max(x)) else first
  })
  unique(c(unlist(rows), which(!duplicated(category))))
}

# New rows are evaluated together with the landmarks. So relevel() always finds its level, and a term whose value
# depends on the other rows gives itself away.
evaluator <- function(call, home, examples, landmarks, expected, levels) {
  list(call, home, examples, landmarks, expected, levels) # Forcing these lets the study's rows be freed.
  function(variables) {
    data <- variables_from_python(variables, examples, landmarks)
    numbers <- as_numbers(eval(call, data, home), levels)
    own <- seq_len(length(data[[1]]) - nrow(expected))
    if (!isTRUE(all.equal(numbers[length(own) + seq_len(nrow(expected)), , drop = FALSE], expected))) {
      stop(
        "its value in one row depends on the other rows, so it would mean something else in a prediction. ",
        "Write out its cut points, centre or knots, or make it a column of the data.",
        call. = FALSE
      )
    }
    numbers[own, , drop = FALSE]
  }
}

# Python's values, followed by those of `more`, in the types that the variables have in the user's data.
variables_from_python <- function(variables, examples, more = NULL) {
  variables <- reticulate::py_to_r(variables)
  Map(function(x, name) {
    example <- examples[[name]]
    x <- if (is.list(x)) unlist(x[[2]])[as.vector(x[[1]]) + 1] else as.vector(x)
    if (is.factor(example)) {
      x <- match(x, paste(levels(example)))
    } else if (is.logical(example)) {
      x <- c(FALSE, TRUE)[match(x, 0:1)]
    } else if (!is.null(example) && (!is.integer(example) || isTRUE(all(x == suppressWarnings(as.integer(x)))))) {
      storage.mode(x) <- typeof(example)
    }
    x <- c(x, as.vector(unclass(more[[name]])))
    attributes(x) <- attributes(unname(example))
    x
  }, variables, names(variables))
}
