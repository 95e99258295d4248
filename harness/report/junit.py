"""`junit.xml`: one test case per result, and a skipped one for each of its limits that was not judged."""

import re
from collections.abc import Sequence
from xml.etree import ElementTree

from ...scenarios import Result

_ELEMENTS = {"fail": "failure", "invalid": "error", "skipped": "skipped"}
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def render_junit(results: Sequence[Result], error: str | None) -> str:
    """The text of the file. `error` says why the run stopped early, and becomes a test case of its own."""
    suites = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(suites, "testsuite", name="voipbench")
    has_seeds = len({result.seed for result in results}) > 1
    for result in results:
        name = f"{result.case} [{result.device}, {result.codec}]" + (f" seed {result.seed}" if has_seeds else "")
        case = ElementTree.SubElement(suite, "testcase", classname=result.test, name=name)
        if result.verdict in _ELEMENTS:
            ElementTree.SubElement(case, _ELEMENTS[result.verdict], message=result.reason or "")
        lines = [f"{key} = {value}" for key, value in result.values.items() if not isinstance(value, list)]
        lines += [f"{check.verdict}: {check.name} {check.limit}" for check in result.checks if check.force == "advice"]
        ElementTree.SubElement(case, "system-out").text = "\n".join([*lines, *result.notes])
        for check in result.checks:
            if check.verdict == "skipped" and not result.skipped_reason:
                title = f"{name}: {check.name} {check.limit}".rstrip()
                case = ElementTree.SubElement(suite, "testcase", classname=result.test, name=title)
                ElementTree.SubElement(case, "skipped", message=f"not judged: {check.reason}")
    if not error and all(result.skipped_reason for result in results):
        error = "Nothing was measured: every test was skipped."
    if error:
        case = ElementTree.SubElement(suite, "testcase", classname="voipbench", name="run")
        ElementTree.SubElement(case, "error", message=error)
    for attribute, path in (("tests", "*"), ("failures", "*/failure"), ("errors", "*/error"), ("skipped", "*/skipped")):
        suite.set(attribute, str(len(suite.findall(path))))
    ElementTree.indent(suites)
    text = ElementTree.tostring(suites, encoding="unicode")
    return '<?xml version="1.0" encoding="utf-8"?>\n' + _NOT_XML.sub("\ufffd", text) + "\n"
