fecund <- function(formula, data, model = "hazard_regression", ..., weights = NULL, subset = NULL) {
  call <- match.call()
  formula <- stats::as.formula(formula, env = parent.frame())
  arguments <- list(...)
  if (sum(nzchar(names(arguments))) < length(arguments)) {
    refuse("Arguments after the model need names, as in link = \"logit\".")
  }
  for_model <- names(arguments) %in% c(model_arguments(model), "heaped", "exits")
  for_fit <- names(arguments) %in% c("fixed", "start", "covariance", "devices", "penalty")
  # As in glm(), these two are looked up in the data.
  unevaluated <- Filter(Negate(is.null), list(weights = substitute(weights), subset = substitute(subset)))
  roles <- c(outcome_roles(formula, arguments), unevaluated)
  for_study <- arguments[!for_model & !for_fit]
  if (!missing(data) && inherits(data, "fecund_study")) {
    if (length(roles) || length(for_study)) {
      refuse(
        "The study already says what the outcome and the design are. Give a one-sided formula, such as ~ age, and ",
        "only arguments of the model or the fit", sprintf(", not %s", names(for_study)), "."
      )
    }
    study <- data
  } else {
    study <- study_of(if (!missing(data)) data, formula, roles, for_study, arguments[for_model], sys.call())
  }
  if ("." %in% all.vars(formula)) {
    others <- setdiff(names(study$data), c(unlist(study$arguments), ".id")) # mice numbers the rows in .id
    formula <- stats::formula(stats::terms(formula, data = study$data[others]))
  }
  settings <- c(list(formula = formula), arguments[for_model])
  fit <- list(
    call = call, formula = formula, study = study, model_name = model, options = arguments[for_fit],
    settings = map_formulas(settings, self_contained, study$data), session = new.env()
  )
  fit$session$python <- fit_in_python(fit, sys.call())
  fit$coefficients <- stats::setNames(field(fit, "params"), r_names(names(field(fit, "params"))))
  structure(fit, class = "fecund")
}

refuse <- function(...) stop(errorCondition(paste0(c(...), collapse = ""), class = "fecund_error"))

caution <- function(text) warning(warningCondition(text, class = "fecund_warning"))

# Apply a function to each formula among some arguments, or in a list that is one of them.
map_formulas <- function(x, f, ...) {
  if (inherits(x, "formula")) f(x, ...) else if (is.list(x) && !is.object(x)) lapply(x, map_formulas, f, ...) else x
}

model_arguments <- function(model) {
  if (!is.character(model)) refuse("Give the model's name, as in model = \"gamma_frailty\", and then its arguments.")
  from_python(call_python(bridge()$model_arguments, model, .call = sys.call(-1)))
}

# The expressions in Surv(), under the study's names for them.
outcome_roles <- function(formula, arguments) {
  if (length(formula) == 2) {
    return(list())
  }
  outcome <- formula[[2]]
  is_surv <- is.call(outcome) && deparse1(outcome[[1]]) %in% c("Surv", "survival::Surv")
  if (!is_surv || !all(names(outcome) %in% c("", "time", "time2", "event")) || !length(outcome) %in% 2:4) {
    refuse("The left-hand side must be Surv(time, event) or Surv(entry, time, event).")
  }
  parts <- unname(as.list(match.call(function(time, time2, event) NULL, outcome))[-1])
  if (length(parts) < 3) {
    return(list(time = parts[[1]], event = if (length(parts) == 2) parts[[2]] else TRUE))
  }
  are_intervals <- !is.null(arguments[["couple"]])
  stats::setNames(parts, if (are_intervals) c("start", "stop", "event") else c("entry", "time", "event"))
}

# The study of a call that names none. A vector that is not in the data is found where the formula was written.
study_of <- function(data, formula, roles, arguments, settings, call) {
  home <- environment(formula)
  unpacked <- unpack_data(data, arguments)
  data <- unpacked$data
  arguments <- unpacked$arguments
  if (is.null(data)) {
    if (length(formula) == 2) refuse("A one-sided formula needs data, such as a study from fecund_study().")
    data <- data.frame(row.names = seq_along(eval(roles[[1]], home)))
    rownames(data) <- NULL
  }
  named <- c(all.vars(formula[[length(formula)]]), unlist(map_formulas(c(settings, arguments), all.vars)))
  for (name in setdiff(Filter(function(x) is.character(x) && nzchar(x), named), names(data))) {
    value <- get0(name, home)
    if (is.atomic(value) && length(value) == nrow(data)) data[[name]] <- value
  }
  for (role in names(roles)) {
    if (!is.null(arguments[[role]])) refuse(role, " is given twice: by the formula, the design or an argument.")
    value <- eval(roles[[role]], data, home)
    if (role == "event" && is.factor(value)) {
      # Surv() takes the first level for censoring whatever it says, while a study goes by what it says.
      refuse("In Surv(), say which level is a conception, as in ", deparse1(roles$event), " == \"", rev(levels(value))[1], "\".")
    }
    is_index <- role == "subset" && is.numeric(value) && !all(value %in% c(0, 1, NA))
    if (is_index || !length(value) %in% c(1, nrow(data))) {
      refuse("`", role, "` must have ", if (role == "subset") "TRUE or FALSE" else "one value", " for each row of the data.")
    }
    if (length(value) == nrow(data)) {
      name <- if (is.language(roles[[role]])) deparse1(roles[[role]]) else paste0("(", role, ")")
      data[[name]] <- value
      value <- name
    }
    arguments[[role]] <- value
  }
  new_study(data, arguments, call)
}

fit_in_python <- function(fit, call) {
  settings <- map_formulas(fit$settings, formula_text, fit$study$data)
  model <- call_python(bridge()$model, fit$model_name, settings, .call = call)
  options <- lapply(fit$options, function(x) if (is.null(names(x))) x else stats::setNames(x, python_names(names(x))))
  do.call(call_python, c(list(jf()$fit, model, fit$study), options, .call = call), quote = TRUE)
}

# Python's objects do not outlive their session, so a saved fit is fitted again, once, to the data that it holds.
as_python.fecund <- function(x, ...) {
  if (reticulate::py_is_null_xptr(x$session$python)) {
    python <- suppressWarnings(fit_in_python(x, x$call), classes = "fecund_warning")
    if (!isTRUE(all.equal(unname(from_python(python$params)), unname(x$coefficients), tolerance = 1e-5))) {
      refuse("The saved fit no longer gives its own estimates. A function that it uses has changed; fit it again.")
    }
    x$session$python <- python
  }
  x$session$python
}

field <- function(fit, name) from_python(reticulate::py_get_attr(as_python.fecund(fit), name))

r_names <- function(names) replace(names, names == "Intercept", "(Intercept)")

python_names <- function(names) replace(names, names == "(Intercept)", "Intercept")
