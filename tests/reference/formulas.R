# Writes formulas.json: R's model.matrix for each formula, on a simulated table and on new rows.
# Run it in this folder with: Rscript formulas.R
library(splines)
set.seed(1)
n <- 24
data <- data.frame(
  y = round(runif(n, 1, 3), 2), x = round(runif(n, 1, 3), 2), z = round(rnorm(n), 2), id = 1:n,
  g = rep(c("b", "a", "c"), 8), h = rep(c("u", "v"), each = 12), k = rep(c(10, 30, 20, 40), each = 6),
  rich = rep(c(TRUE, FALSE, FALSE, TRUE, TRUE), length.out = n)
)
new <- transform(data[c(2, 9, 16, 23), ], x = c(0.5, 1.7, 2.2, 3.4))
formulas <- c(
  # Arithmetic and its precedence
  "I(x + z * 2 - 1 / x)", "I(-x^2)", "I(2^-x)", "I(x^2^0.5)", "I(x**2)", "I(-z * -x)", "I(x - z - id)", "I(x / 2 / id)",
  "I(3 * id %% 2)", "I(-id %% 3)", "I(id %% 3 * 2)", "I(id %% 3^2)", "I(12 / id %% 30)", "I(z %% -0.7)",
  "I(3 * id %/% 2)", "I(z %/% 0.3)", "I(id %% 5 %/% 2)", "I((3 * id) %% 2)", "I(id * 2L + 1e-1 + .5)", "sin(2 * pi * x)",
  "I(2 * id %in% c(2, 4, 6))", "I(x + id %in% 1:5)", "I(-id %in% c(-2, 4))", "I(id %% 3 %in% c(1, 2))",
  "I(id %in% c(1:3, 7, 99))", "I(id %in% -1:3 * 2)", "I(!id %in% 5:1)", "I(z * g %in% c('a', 'c'))",
  "I(x > 2 & z > 0 | id == 3)", "I(x > 2 | z > 0 & id <= 9)", "I(!x >= 2 & z < 0)", "I(x + !z > 0)", "I(id != 4)",
  "I((x > 2) + (z > 0))", "I(x + 1 > 3 - z)", "I(g == 'a')", "I('a' != g)", "I(rich == TRUE)", "I(x * T + F)", "I(-rich)",
  # Functions
  "log(x)", "log(x, 2)", "log(base = 3, x)", "log2(x)", "log10(x)", "log1p(x)", "exp(z)", "expm1(z)", "sqrt(x)", "abs(z)",
  "sign(z)", "floor(z)", "ceiling(z)", "cos(z)", "tanh(z)", "asinh(z)", "pmin(x, 2)", "pmax(z, x - 2)",
  "ifelse(z > 0, x, -1)", "ifelse(test = rich, no = x, yes = z)", "ifelse(z, 1, x) + x", "as.numeric(x > 2)",
  "as.numeric(factor(k))", "as.numeric(factor(g))", "as.numeric(factor(g, levels = c('c', 'a', 'b')))",
  "scale(x)", "scale(x, scale = FALSE)", "scale(x, center = FALSE)", "scale(x, center = 10, scale = 2)", "scale(x, 1, 1)",
  "scale(x, center = -1)", "scale(x, scale = 4)", "scale(x, FALSE, FALSE)", "scale(x, 0)", "scale(log(x)):z",
  "poly(x, 1)", "poly(x, 3)", "poly(x, degree = 2, raw = TRUE)", "poly(z, 2):h",
  "bs(x)", "bs(x, df = 5)", "bs(x, 6, degree = 2)", "bs(x, knots = 2)", "bs(x, knots = c(2.5, 1.5))", "bs(x, df = 3, degree = 1)",
  "bs(x, df = 7, knots = 2)", "0 + bs(x, df = 5, intercept = TRUE)", "bs(x, df = 5, Boundary.knots = c(0, 4))",
  "bs(x, df = 5, Boundary.knots = c(1.3, 2.7))", "splines::bs(z, knots = -1:0)",
  "ns(x)", "ns(x, 3)", "ns(x, knots = c(2.5, 1.5))", "0 + ns(x, df = 4, intercept = TRUE)",
  "ns(x, df = 3, Boundary.knots = c(1.3, 2.7))",
  # Factors and logical terms
  "g", "0 + g", "factor(k)", "as.factor(k)", "factor(g, levels = c('c', 'a', 'b'))",
  "relevel(factor(g), 'c')", "relevel(factor(g), ref = 2)", "relevel(factor(k), ref = '30')", "relevel(factor(k), ref = 2)",
  "factor(x > 2)", "factor(x > 2, levels = c(TRUE, FALSE))", "factor(id %% 3)",
  "ifelse(x > 2, 'hi', 'lo')", "factor(ifelse(x > 2, 'c', ifelse(z > 0, 'a', 'b')))", "relevel(factor(rich), 'TRUE')",
  "z * (x > 2)", "z:(x + 1 > 3 & id != 2)",
  "rich", "0 + rich", "0 + x + rich", "0 + I(x > 2)", "0 + I(!rich)", "0 + I(rich & z > 0)", "0 + I(id %in% 1:9)",
  "0 + rich + g", "0 + g + rich", "x:rich", "x + x:rich", "x * rich", "rich + x:rich", "rich/x", "rich/g", "g/rich", "g * rich",
  "x:I(z > 0)", "0 + rich:h", "x:rich:h", "poly(x, 2):rich", "x:ifelse(z > 0, TRUE, FALSE)", "0 + as.numeric(rich)",
  "0 + ifelse(rich, 1, 0)", "0 + I(1 * rich)",
  # The algebra of terms
  "1", "x - 1", "-1 + x", "x - 1 + 1", "x + 0", "x + x + x:x", "x:z + z:x", "x * z - x", "x * z * id - x:z:id", "x * g",
  "x:g", "g/x", "g/x - 1", "(x + z)/g", "h/(x + z)", "h/g", "g * h", "0 + g:h", "(x + z + id)^2", "(x + z + h)^3 - z:h",
  "(x + z):(id + k)", "x + z - (z + id)", "x:z * id", "h + x %in% h", "(x + z) %in% h", "x + offset(log(id))",
  "offset(z) + x + offset(2 * k)"
)
result <- function(text) {
  frame <- model.frame(as.formula(paste("y ~", text)), data)
  terms <- delete.response(terms(frame))
  later <- tryCatch(model.frame(terms, new, xlev = .getXlevels(terms, frame)), error = function(e) NULL)
  # R recomputes a factor's codes on new rows alone.
  is_stable <- !is.null(later) && !grepl("as.numeric\\(factor", text)
  columns <- function(rows) unname(t(model.matrix(terms, rows)))
  c(list(formula = text, columns = columns(frame)), if (is_stable) list(new = columns(later)),
    if (grepl("offset", text)) list(offset = model.offset(frame)))
}
json <- function(x) jsonlite::toJSON(x, digits = I(12), auto_unbox = TRUE, dataframe = "columns")
lines <- suppressWarnings(vapply(formulas, function(text) json(result(text)), ""))
cat(sprintf('{"peer": "%s",\n"data": %s,\n"new": %s,\n"cases": [\n%s\n]}\n', R.version.string, json(data),
            json(`rownames<-`(new, NULL)), paste(lines, collapse = ",\n")), file = "formulas.json")
