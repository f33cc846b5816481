"""The FMU's modelDescription.xml."""

from __future__ import annotations

from importlib.metadata import version
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from p2d_bms.constants import HOUR, ZERO_CELSIUS
from p2d_bms.export.fmu.variables import Variable
from p2d_bms.limits.bounds import BOUND_NAMES

# Each unit in SI base units.
_UNITS: dict[str, dict[str, float]] = {
    "1": {},
    "s": {"s": 1},
    "A": {"A": 1},
    "V": {"kg": 1, "m": 2, "s": -3, "A": -1},
    "W": {"kg": 1, "m": 2, "s": -3},
    "degC": {"K": 1, "offset": ZERO_CELSIUS},
    "A.h": {"s": 1, "A": 1, "factor": HOUR},
    "W.h": {"kg": 1, "m": 2, "s": -2, "factor": HOUR},
    "W/(m2.K)": {"kg": 1, "s": -3, "K": -1},
}
_LOG_CATEGORIES = {
    "logEvents": "A flag has risen",
    "logStatusWarning": "A sample was refused, or an input looks unconnected. Always logged",
    "logStatusError": "A function was called wrongly. Always logged",
}
_VARIABILITY = {"input": "continuous", "output": "discrete", "parameter": "fixed"}


def model_description(variables: list[Variable], identifier: str, guid: str, battery: str, sources: list[str]) -> bytes:
    battery = "".join(filter(str.isprintable, battery))  # XML cannot hold control codes
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=identifier,
        guid=guid,
        description=f"Battery state estimator with the thermal P2D model of {battery}. Not a certified safety device.",
        generationTool=f"p2d-bms {version('p2d-bms')}",
        variableNamingConvention="structured",
        numberOfEventIndicators="0",
    )
    abilities = (
        "canHandleVariableCommunicationStepSize",
        "canNotUseMemoryManagementFunctions",
        "canGetAndSetFMUstate",
        "canSerializeFMUstate",
    )
    interface = SubElement(root, "CoSimulation", {"modelIdentifier": identifier} | dict.fromkeys(abilities, "true"))
    files = SubElement(interface, "SourceFiles")
    for name in sources:
        SubElement(files, "File", name=name)
    units = SubElement(root, "UnitDefinitions")
    for name, base in _UNITS.items():
        SubElement(SubElement(units, "Unit", name=name), "BaseUnit", {key: f"{x:g}" for key, x in base.items()})
    bounds = SubElement(SubElement(SubElement(root, "TypeDefinitions"), "SimpleType", name="LimitBound"), "Enumeration")
    for value, name in enumerate(BOUND_NAMES, 1):
        SubElement(bounds, "Item", name=name, value=str(value))
    categories = SubElement(root, "LogCategories")
    for name, text in _LOG_CATEGORIES.items():
        SubElement(categories, "Category", name=name, description=text)
    SubElement(root, "DefaultExperiment", startTime="0", stopTime="600", stepSize="1")
    _add_variables(root, variables)
    indent(root)
    return tostring(root, encoding="UTF-8", xml_declaration=True) + b"\n"


def _add_variables(root: Element, variables: list[Variable]) -> None:
    listed, structure = SubElement(root, "ModelVariables"), SubElement(root, "ModelStructure")
    outputs, initial = SubElement(structure, "Outputs"), SubElement(structure, "InitialUnknowns")
    scalars = [(name, x) for x in variables for name in x.element_names()]
    for reference, (name, x) in enumerate(scalars):
        scalar = SubElement(
            listed,
            "ScalarVariable",
            name=name,
            valueReference=str(reference),
            description=x.description,
            causality=x.causality,
            variability=_VARIABILITY[x.causality],
        )
        attributes = {
            "declaredType": "LimitBound" * (x.type == "Enumeration"),
            "unit": x.unit,
            "start": "" if x.start is None else repr(x.start),
        }
        SubElement(scalar, x.type, {key: text for key, text in attributes.items() if text})
        if x.causality == "output":
            # Only a step changes an output, so there is no direct feedthrough and no algebraic loop.
            SubElement(outputs, "Unknown", index=str(reference + 1), dependencies="")
            SubElement(initial, "Unknown", index=str(reference + 1))
