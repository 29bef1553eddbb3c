"""`key_form`: the one spelling of a plate, a MAC address, a UUID or an IP address.

Stored hashes depend on these spellings, so a value that is read today must keep its spelling.
Each rule leaves its own results unchanged.
"""

import base64
import re
import unicodedata
from collections.abc import Callable
from ipaddress import IPv6Address
from typing import Literal
from uuid import UUID

from vennd.sketch.nfc import nfc

KeyForm = Literal["text", "plate", "mac", "uuid", "ip"]

PACKED_SIZES: dict[str, tuple[int, ...]] = {"mac": (6, 8), "uuid": (16,), "ip": (4, 16)}
LONGEST_PLATE = 24  # characters, which leaves room for the name of a state
EXAMPLES = {
    "plate": "ABC1234",
    "mac": "3c:22:fb:0a:1b:2c",
    "uuid": "123e4567-e89b-12d3-a456-426614174000",
    "ip": "192.0.2.7",
}

_NOUNS = {"plate": "a plate", "mac": "a MAC address", "uuid": "a UUID", "ip": "an IP address"}
_LONGEST = 256  # bytes or characters as sent, so that no rule works on a huge value
# A smaller number is likelier a port or a count. No host has an address in 0.0.0.0/8.
_LEAST_NUMBER = 2**24

_PLATE_SYMBOLS = frozenset("&+.@\u00b7\u30fb\u2665\u2764")  # all of these are on real plates
_MAC = re.compile(
    r"(?:0x|\\x)?(?P<whole>[0-9a-f]{12}|[0-9a-f]{16})"
    r"|[0-9a-f]{1,2}(?P<a>[-:])[0-9a-f]{1,2}(?:(?P=a)[0-9a-f]{1,2}){4}(?:(?:(?P=a)[0-9a-f]{1,2}){2})?"
    r"|[0-9a-f]{2}(?P<b>[ .])[0-9a-f]{2}(?:(?P=b)[0-9a-f]{2}){4}(?:(?:(?P=b)[0-9a-f]{2}){2})?"
    r"|[0-9a-f]{4}(?P<c>[-.:])[0-9a-f]{4}(?:(?P=c)[0-9a-f]{4}){1,2}"
    r"|[0-9a-f]{6}[-:][0-9a-f]{6}"
)
_UUID = re.compile(r"[0-9a-f]{8}(-?)(?:[0-9a-f]{4}\1){3}[0-9a-f]{12}")
_DOTTED = re.compile(r"([0-9]{1,3})\.([0-9]{1,3})\.([0-9]{1,3})\.([0-9]{1,3})")
_HEX_BYTES = re.compile(r"(?:0x|\\x)((?:[0-9a-f]{2})+)")
_BASE64 = re.compile(r"(?:[\w+/-]{5}|[\w+/-]{21})[AQgw]==", re.ASCII)  # of 4 or 16 bytes
_MAPPED = bytes(10) + b"\xff\xff"


def formed_key(value: object, form: KeyForm) -> str:
    """The spelling of a value in a form other than "text", or "" if it is null or blank.

    Bytes of one of the form's `PACKED_SIZES` are packed, and other bytes are UTF-8 text. Raises
    ValueError for a value of another form.
    """
    try:
        if isinstance(value, bytes):
            if len(value) in PACKED_SIZES.get(form, ()) and not _is_long_text(value):
                return _unpacked(value, form)
            value = value.decode()
        if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
            value = int(value)
        if type(value) is int:
            return _from_number(value, form)
        if value is None or (isinstance(value, str) and not (value := value.strip())):
            return ""
        if not isinstance(value, str) or len(value) > _LONGEST:
            raise ValueError
        return _FROM_TEXT[form](value)
    except (ValueError, OverflowError):
        expected = f"{_NOUNS[form]}, like {EXAMPLES[form]}"
        raise ValueError(f"expected {expected}, as key_form is {form!r}") from None


def plate_letters(text: str) -> str:
    """The text in upper case, with no spaces, dashes, invisible marks or full-width letters."""
    if text.isascii():
        return "".join(text.upper().replace("-", "").split())
    wide = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", nfc(text)).upper())
    kept = (c for c in wide if unicodedata.category(c) not in ("Pd", "Cf") and c != "\u2212")
    return nfc("".join("".join(kept).split()))


def _is_long_text(value: bytes) -> bool:
    """Of random bytes, 16 are all printable once in 8 million times, but 4 are once in 50."""
    return len(value) == 16 and value.isascii() and value.decode().isprintable()


def _unpacked(value: bytes, form: str) -> str:
    if len(value) not in PACKED_SIZES[form]:
        raise ValueError
    if form == "mac":
        return value.hex(":")
    if form == "uuid":
        return str(UUID(bytes=value))
    if len(value) == 4 or value.startswith(_MAPPED):
        return ".".join(map(str, value[-4:]))
    return str(IPv6Address(value))


def _from_number(number: int, form: str) -> str:
    if form == "plate" and 0 <= number < 10**LONGEST_PLATE:
        return str(number)
    if form not in ("mac", "ip") or number < _LEAST_NUMBER:
        raise ValueError
    return _unpacked(number.to_bytes(PACKED_SIZES[form][0]), form)


def _plate(text: str) -> str:
    plate = plate_letters(text)
    if plate and not plate.isalnum():
        others = {c for c in plate if not c.isalnum() and unicodedata.category(c)[0] != "M"}
        if not others <= _PLATE_SYMBOLS or not any(map(str.isalnum, plate)):
            raise ValueError
    if len(plate) > LONGEST_PLATE:
        raise ValueError
    if plate.endswith(".0") and plate[:-2].isdigit():  # a table's program took it for a number
        return plate[:-2]
    return plate


def _mac(text: str) -> str:
    if not (found := _MAC.fullmatch(text.lower())):
        raise ValueError
    groups = re.split("[-:. ]", found["whole"] or found[0])
    return bytes.fromhex("".join(group.zfill(2) for group in groups)).hex(":")


def _uuid(text: str) -> str:
    bare = text.lower().removeprefix("urn:uuid:")
    bare = bare[1:-1] if bare[:1] + bare[-1:] in ("{}", "()") else bare
    return str(UUID(bare)) if _UUID.fullmatch(bare) else _encoded(text, "uuid")


def _ip(text: str) -> str:
    if text.isascii() and text.isdigit():
        return _from_number(int(text), "ip")
    bare = text.removeprefix("/")  # as Java prints an address
    if found := _DOTTED.fullmatch(bare.removesuffix("/32")):
        # 010 is 8 to some programs and 10 to others, unless all four numbers are padded.
        padded = any(part != str(int(part)) for part in found.groups())
        if padded and len(found[0]) < 15:
            raise ValueError
        return _unpacked(bytes(map(int, found.groups())), "ip")
    if ":" not in text:
        return _encoded(text, "ip")
    bare = bare[1:-1] if bare[:1] + bare[-1:] == "[]" else bare.removesuffix("/128")
    return _unpacked(IPv6Address(bare).packed, "ip")


def _encoded(text: str, form: str) -> str:
    """Packed bytes as JSON and databases print them: in base64, or in hex after 0x or \\x."""
    if _BASE64.fullmatch(text):
        return _unpacked(base64.urlsafe_b64decode(text), form)
    if found := _HEX_BYTES.fullmatch(text.lower()):
        return _unpacked(bytes.fromhex(found[1]), form)
    raise ValueError


_FROM_TEXT: dict[str, Callable[[str], str]] = {
    "plate": _plate,
    "mac": _mac,
    "uuid": _uuid,
    "ip": _ip,
}
