"""Names that C, C++, their headers or Arduino's have taken."""

import re

KEYWORDS = """alignas alignof and and_eq asm auto bitand bitor bool break case catch
    char class co_await co_return co_yield compl concept const const_cast consteval
    constexpr constinit continue decltype default delete do double dynamic_cast else
    enum explicit export extern false float for friend goto if inline int long mutable
    namespace new noexcept not not_eq nullptr operator or or_eq private protected public
    register reinterpret_cast requires restrict return short signed sizeof static
    static_assert static_cast struct switch template this thread_local throw true try
    typedef typeid typename typeof typeof_unqual union unsigned using virtual void
    volatile while xor xor_eq"""
MACROS = """I NAN INFINITY NULL EOF BUFSIZ HUGE MAXFLOAT DOMAIN SING OVERFLOW UNDERFLOW
    TLOSS PLOSS EDOM ERANGE EILSEQ NDEBUG DEBUG complex imaginary noreturn errno stdin
    stdout stderr signgam math_errhandling linux unix sun i386 mips sparc AVR near far
    PI HALF_PI TWO_PI EULER HIGH LOW INPUT OUTPUT CHANGE RISING FALLING DEFAULT INTERNAL
    EXTERNAL SERIAL DISPLAY Serial DEC HEX OCT BIN SP SPL SPH SREG ADC ACO ACD SE FE
    XL XH YL YH ZL ZH CS0 CS1 CS2 IN OUT quad
    RTC DAC CRC RCC PWR RNG EXTI FLASH IWDG WWDG SCB NVIC FPU MPU DWT ITM SET RESET
    BIG_ENDIAN LITTLE_ENDIAN BYTE_ORDER PATH_MAX NAME_MAX LINE_MAX TMP_MAX MAX_INPUT"""
FAMILIES = re.compile(
    r"M_(E|PI|LOG|LN|SQRT|TWOPI|[123]_?PI|2_SQRT|INVLN|IVLN)\w*|\w+_t|B[01]{1,8}|P[A-L][0-7]"
    r"|(FP|FLT|DBL|LDBL|HUGE|MATH|SEEK|EXIT|RAND|CHAR|SCHAR|UCHAR|U?SHRT|U?L?LONG|SIZE"
    r"|PTRDIFF|WCHAR|WINT|SIG|U?INT(\d+|PTR|MAX)?)_[A-Z0-9_]+|SNAN[FL]?"
    r"|(TIM|ADC|DAC|SPI|I2C|CAN|DMA|US?ART)\d\d?|GPIO[A-K]"
)
TAKEN = frozenset(f"{KEYWORDS} {MACROS}".split())
HEADERS = ("math", "stdint", "string", "strings", "stddef", "features", "arduino")


def free_in_c(model: str, name: str) -> str:
    own = (
        rf"{model}_(real|params|filter|status)|{model.upper()}_[A-Z]{{2}}\w*|KFGEN_\w+"
    )
    is_ours = re.fullmatch(own, name)
    return name + "_" * bool(is_ours or name in TAKEN or FAMILIES.fullmatch(name))
