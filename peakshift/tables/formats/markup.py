"""XML from a stranger, parsed without entities and with plain tag names."""

import re
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from peakshift.tables.inquiry import Inquiry
from peakshift.tables.limits import AS_CSV

_AGAIN = "download the file again"


def parse_xml(text: str, inquiry: Inquiry) -> Element:
    if re.search(r"(?i)<html|<!doctype html|urn:schemas-microsoft-com:office", text[:2000]):
        raise inquiry.error("is a web page, or a workbook saved as one", AS_CSV)
    try:
        root = fromstring(text)
    except DefusedXmlException:
        raise inquiry.error("declares XML entities, which no such file needs", _AGAIN) from None
    except ParseError as error:
        raise inquiry.error("is not valid XML", _AGAIN, error.position[0]) from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root
