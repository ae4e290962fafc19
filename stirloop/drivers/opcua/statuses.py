"""What status codes and values mean for a reading, a write or a connection."""

from asyncua import ua

from stirloop.base.durations import format_duration
from stirloop.drivers.interface import APPLIED, Outcome, Quality, Reading, Written, bad
from stirloop.drivers.opcua.nodes import NUMBER_TYPES, NumberType
from stirloop.drivers.sockets import cause

ARRAY = "the node holds an array, not one number"

_DISTRUSTED = "the server does not accept our certificate; add it to the server's trust list"
_MEANINGS = {
    "BadNodeIdUnknown": "the server has no such node",
    "BadAttributeIdInvalid": "the node is not a variable",
    "BadNotReadable": "the node cannot be read",
    "BadNotWritable": "the node is read-only",
    "BadUserAccessDenied": "this user has no access",
    "BadTypeMismatch": "the node has another type now",
    "BadOutOfRange": "the value is out of the node's range",
    "GoodClamped": "the server clamped the value",
    "BadTooManySessions": "the server has no free session",
    "BadSessionIdInvalid": "the server has ended the session",
    "BadSessionClosed": "the server has ended the session",
    "BadSessionNotActivated": "the server has ended the session",
    "BadCertificateUntrusted": _DISTRUSTED,
    "BadSecurityChecksFailed": _DISTRUSTED,
    "BadCertificateInvalid": _DISTRUSTED,
    "BadCertificateTimeInvalid": "the server finds our certificate out of date; check its clock",
}
# Only these prove that a write had no effect. After any other code, such as a gateway's
# BadTimeout or BadCommunicationError, the device may well have the value.
_REFUSALS = frozenset(
    getattr(ua.StatusCodes, f"Bad{name}")
    for name in (
        *("NodeIdUnknown", "NodeIdInvalid", "AttributeIdInvalid", "IndexRangeInvalid"),
        *("NotWritable", "WriteNotSupported", "UserAccessDenied", "SecurityModeInsufficient"),
        *("TypeMismatch", "OutOfRange", "InvalidArgument", "InvalidState", "RequestNotAllowed"),
        *("NotSupported", "NotImplemented", "ServiceUnsupported", "TooManyOperations", "Locked"),
        *("OutOfService", "NotConnected", "ConfigurationError"),
    )
)
_VARIANT_TYPES = {kind: ua.VariantType(number) for number, kind in NUMBER_TYPES.items()}
_CODE_BITS = 0xFFFF0000  # the rest are flags, such as "at its limit"


def describe(code: int) -> str:
    """The same text for the same code, since it becomes an alarm's text."""
    code &= _CODE_BITS
    name = ua.status_codes.code_to_name_doc.get(code, (f"status 0x{code:08X}",))[0]
    return f"{_MEANINGS[name]} ({name})" if name in _MEANINGS else f"the server reports {name}"


def not_a_number(type_name: str) -> str:
    return f"the node holds a {type_name}, not a number"


def to_reading(data: ua.DataValue) -> Reading:
    code = data.StatusCode.value if data.StatusCode else 0
    if code >> 31:
        return bad(describe(code))
    variant = data.Value
    if variant is None or variant.Value is None:
        return bad("the node has no value")
    if variant.is_array:
        return bad(ARRAY)
    if variant.VariantType.value not in NUMBER_TYPES:
        return bad(not_a_number(variant.VariantType.name))
    if code >> 30:
        return Reading(float(variant.Value), Quality.UNCERTAIN, describe(code))
    return Reading(float(variant.Value))


def to_variant(value: float, kind: NumberType) -> ua.Variant:
    """Raises OverflowError beyond the type's range."""
    return ua.Variant(kind.nearest(value), _VARIANT_TYPES[kind])


def to_written(code: int) -> Written:
    code &= _CODE_BITS
    if not code >> 30 and code != ua.StatusCodes.GoodClamped:
        return APPLIED
    return Written(Outcome.REFUSED if code in _REFUSALS else Outcome.UNKNOWN, describe(code))


def no_reply(seconds: float) -> str:
    return f"no reply within {format_duration(seconds)}"


def explain(error: Exception, timeout: float) -> str:
    """The cause of whatever asyncua or the socket raised."""
    if isinstance(error, ua.UaStatusCodeError):
        return describe(error.code)
    if isinstance(error, TimeoutError):
        return no_reply(timeout)
    if isinstance(error, ConnectionError) and not error.errno:
        return "the connection was closed"
    if isinstance(error, OSError):
        return cause(error)
    return f"the server's reply could not be used ({type(error).__name__})"
