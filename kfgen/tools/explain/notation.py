"""Expressions as text and as LaTeX. A symbol's name may be any string."""

import re
import unicodedata

import sympy as sp
from sympy.printing.latex import LatexPrinter

LATEX_LINE_GLYPHS = 60

_GREEK = re.compile(
    "alpha|beta|[Gg]amma|[Dd]elta|epsilon|zeta|eta|[Tt]heta|iota|kappa|[Ll]ambda|mu|nu|"
    "[Xx]i|rho|[Ss]igma|tau|[Pp]hi|chi|[Pp]si|[Oo]mega"
)
_LATEX_ESCAPES = {character: "\\" + character for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_FORMULA_WORDS = {
    "x_prior": "x^{-}",
    "P_prior": "{P^{-}}",
    "P_next": r"P^{-}_{\mathrm{next}}",
    "U_prior": "{U^{-}}",
    "d_prior": "d^{-}",
    "D_prior": "D^{-}",
    "Re": "R_{e}",
    "Kp": "K_{p}",
    "dx/dt": r"\dot{x}",
    "dP/dt": r"\dot{P}",
    "^-1": "^{-1}",
    "'": r"^{\top}",
    "dt": r"\mathit{dt}",
    "integral": r"\int_{0}^{\mathit{dt}}",
    "expm": r"\exp",
    "diag": r"\operatorname{diag}",
    "cov": r"\operatorname{cov}",
    "poles": r"\mathrm{poles}",
}


def _is_long(number: sp.Rational) -> bool:
    return max(abs(number.p), number.q) >= 10**6


def _rounded(expression: sp.Expr) -> sp.Expr:
    """Closed forms hold a model's floats as exact fractions, which nobody can read."""
    long = filter(_is_long, expression.atoms(sp.Rational))
    shorter = {number: sp.Float(number) for number in long}
    # sympy leaves a factor of 1 out only if it is an integer.
    ones = (number for number in expression.atoms(sp.Float) if abs(float(number)) == 1)
    return expression.xreplace(shorter | {one: sp.Integer(one) for one in ones})


class _Text(sp.StrPrinter):
    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        return symbol.name if symbol.name.isidentifier() else repr(symbol.name)

    _print_Dummy = _print_Symbol

    def _print_Float(self, number: sp.Float) -> str:
        return f"{float(number):.6g}"


class _Latex(LatexPrinter):
    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        return latex_name(symbol.name)

    def _print_Float(self, number: sp.Float) -> str:
        digits, _, power = f"{float(number):.6g}".partition("e")
        return rf"{digits} \cdot 10^{{{int(power)}}}" if power else digits


def as_text(expression: sp.Expr) -> str:
    return _Text().doprint(_rounded(expression))


def as_latex(expression: sp.Expr) -> str:
    return _Latex().doprint(_rounded(expression))


def latex_lines(latex: str) -> list[str]:
    """Broken at the signs of a long sum, since TeX breaks no display by itself."""

    def glyphs(part: str) -> int:
        return len(re.sub(r"\\[a-zA-Z]+|[{}^_ ]", "", part))

    if glyphs(latex) <= LATEX_LINE_GLYPHS or r"\begin" in latex:
        return [latex]
    # Unlike \left and \right, these need not pair up within a line.
    latex = latex.replace(r"\left(", r"\bigl(").replace(r"\right)", r"\bigr)")
    lines = [""]
    for term in re.split(r"(?= [+-] )", latex):
        bare = re.sub(r"\\[{}]", "", lines[-1])
        is_closed = bare.count("{") == bare.count("}")
        is_closed &= bare.count(r"\left") == bare.count(r"\right")
        if bare and is_closed and glyphs(lines[-1] + term) > LATEX_LINE_GLYPHS:
            lines.append("")
        lines[-1] += term
    return lines


def _greek_name(character: str) -> str | None:
    name = unicodedata.name(character, "").replace("LAMDA", "LAMBDA")
    if letter := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", name):
        word = letter[2].lower() if letter[1] == "SMALL" else letter[2].title()
        return word if _GREEK.fullmatch(word) else None
    return None


def latex_words(text: str) -> str:
    """For text mode, in ASCII, so that any engine and font will do."""

    def escaped(character: str) -> str:
        if " " <= character <= "~" and character != "`":
            return _LATEX_ESCAPES.get(character, character)
        greek = _greek_name(character)
        return rf"\(\{greek}\)" if greek else f"(U+{ord(character):04X})"

    return "".join(map(escaped, text))


def _latex_word(word: str) -> str | None:
    word = (len(word) == 1 and _greek_name(word)) or word
    if _GREEK.fullmatch(word):
        return "\\" + word
    if not (word.isascii() and word.isalnum()):
        return None
    return word if len(word) == 1 or word.isdigit() else rf"\mathit{{{word}}}"


def latex_name(name: str) -> str:
    """What follows an underscore, or a number at the end, is a subscript."""
    parts = re.sub(r"^([^\W\d_]+)(\d+)$", r"\1_\2", name).split("_")
    words = [word for word in map(_latex_word, parts) if word]
    if len(words) < len(parts) or name[0].isdigit():
        return rf"\text{{{latex_words(name)}}}"
    return f"{words[0]}_{{{','.join(words[1:])}}}" if words[1:] else words[0]


def latex_formula(formula: str) -> str:
    words = r"d\w/dt|\w+|\^-1|'"
    return re.sub(words, lambda word: _FORMULA_WORDS.get(word[0], word[0]), formula)
