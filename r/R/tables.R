# A table of results is a data frame with three more attributes. "notes" and "cautions" are sentences. "record" is
# Python's own description of the table, from which export() and plot() know its columns.

notes <- function(x) c(attr(x, "cautions"), attr(x, "notes"))

print.fecund_table <- function(x, ...) {
  NextMethod()
  sentences <- c(sprintf("Caution: %s", attr(x, "cautions")), sprintf("Note: %s", attr(x, "notes")))
  writeLines(strwrap(sentences, exdent = 2))
  invisible(x)
}

`[.fecund_table` <- function(x, ...) {
  part <- NextMethod()
  if (is.data.frame(part)) {
    for (name in c("notes", "cautions", "record")) attr(part, name) <- attr(x, name)
    # Some rows of a bootstrap's table no longer stand for the whole bootstrap.
    attr(part, "python") <- NULL
  }
  part
}

# The first table's record would give its confidence level and its adjustments to the rows of the others.
rbind.fecund_table <- function(...) {
  whole <- rbind.data.frame(...)
  for (name in c("notes", "cautions")) attr(whole, name) <- unique(unlist(lapply(list(...), attr, name)))
  structure(whole, record = NULL, python = NULL)
}

# The same for dplyr's bind_rows(), which hands the first table over as the template.
dplyr_reconstruct.fecund_table <- function(data, template) {
  whole <- NextMethod()
  if (nrow(data) > nrow(template)) attr(whole, "record") <- NULL
  structure(whole, python = NULL)
}

predict.fecund_table <- function(object, newdata = NULL, cycles = NULL, ...) {
  from_python(call_python(bridge()$find("fit.predict"), fit = object, newdata = newdata, cycles = cycles, ...))
}

plot.fecund_table <- function(x, ...) fecund_plot(x, ...)

fecund_plot <- function(table, labels = NULL, file = NULL) {
  show_figure(call_python(bridge()$plot, table, labels), file)
}

# Draw Matplotlib's axes on R's current device, or else write them to a file in the format that its name says.
show_figure <- function(axes, file = NULL) {
  path <- if (is.null(file)) tempfile(fileext = ".png") else path.expand(file)
  call_python(bridge()$save_figure, axes, path, .call = sys.call(-1))
  if (is.null(file)) {
    image <- png::readPNG(path, native = TRUE)
    unlink(path)
    margins <- graphics::par(mar = rep(0, 4))
    on.exit(graphics::par(margins))
    graphics::plot.new()
    graphics::plot.window(c(0, ncol(image)), c(0, nrow(image)), xaxs = "i", yaxs = "i", asp = 1)
    graphics::rasterImage(image, 0, 0, ncol(image), nrow(image))
  }
  invisible()
}
