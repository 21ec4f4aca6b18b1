"""Which columns of a delimited file hold the sensors, values and errors."""

from dataclasses import dataclass, field, replace

from torchdarn.errors import InputError
from torchdarn.files import names
from torchdarn.files.options import Options
from torchdarn.files.source import OptionNeeded, quote, quote_all
from torchdarn.files.text.bookkeeping import kind_of_bookkeeping
from torchdarn.files.text.rows import counts_rows
from torchdarn.files.text.sheet import Sheet
from torchdarn.files.text.telling import is_text
from torchdarn.files.uncertainty import is_bare_error, named_kind, pair_errors


@dataclass(frozen=True)
class Layout:
    values: list[int]
    errors: dict[int, int]  # by the column of their values
    labels: list[int] = field(default_factory=list)  # in a long file, the columns that name a row's sensor


def find_layout(sheet: Sheet, taken: list[int], options: Options) -> Layout:
    """`taken` are the columns of the time and the coordinates."""
    asked = options.asked_names()
    roles = {
        position: names.role(name)
        for position, name in enumerate(sheet.names)
        if position not in taken and (names.fold_name(name) in asked or not _is_bookkeeping(sheet, position))
    }
    if sheet.units and names.SENSOR.isdisjoint(roles.values()):  # an agency's file, which may join several sites
        sites = [at for at, role in roles.items() if role in names.SITE_NUMBER and len(set(sheet.column(at))) > 1]
        roles |= dict.fromkeys(sites, "site")
    has_value = options.variable is not None or not names.VALUE.isdisjoint(roles.values())
    labels = [position for position, role in roles.items() if role in names.SENSOR]
    labels = labels or [position for position, role in roles.items() if has_value and role in names.SENSOR_BESIDE_VALUE]
    picks_columns = not has_value and asked and asked <= {names.fold_name(sheet.names[position]) for position in roles}
    if options.sensor_column is not None:
        layout = _long_layout(sheet, roles, names.find(options.sensor_column, sheet.names, "sensor_column"), options)
    elif labels and len(roles) > 1 and not picks_columns:
        layout = _long_layout(sheet, roles, [_choose_label(sheet, roles, labels, taken)], options)
    else:
        layout = _wide_layout(sheet, list(roles), options)
    return replace(layout, errors={}) if options.error_kind == "ignore" else layout


def _is_bookkeeping(sheet: Sheet, position: int) -> bool:
    """Another time column, notes, a row index or an empty spacer."""
    role = names.role(sheet.names[position])
    if position == 0 and sheet.names[0] == "#":
        return True
    if position == 0 and role in ("", "index", "unnamed 0") and counts_rows(sheet.column(0)):
        return True
    return role in names.TIME | names.INTERVAL_START | names.INTERVAL_END | names.NOTES or (
        not sheet.names[position] and not any(sheet.column(position))
    )


def _keep_measurements(sheet: Sheet, positions: list[int]) -> list[int]:
    """Without counters, codes and the like, unless nothing else is there."""
    kinds = {position: kind for position in positions if (kind := kind_of_bookkeeping(sheet, position))}
    if len(kinds) in (0, len(positions)):
        return positions
    for kind in dict.fromkeys(kinds.values()):
        sheet.notes.append(f"Left out {quote_all(sheet.names[at] for at in kinds if kinds[at] == kind)}: {kind}.")
    return [position for position in positions if position not in kinds]


def _without_text(sheet: Sheet, positions: list[int]) -> list[int]:
    """The columns that can hold values, unless none can."""
    texts = [position for position in positions if len(positions) > 1 and is_text(sheet, position)]
    if len(texts) in (0, len(positions)):
        return positions
    sheet.notes.append(f"Left out {quote_all(sheet.names[position] for position in texts)}: text.")
    return [position for position in positions if position not in texts]


def _wide_layout(sheet: Sheet, positions: list[int], options: Options) -> Layout:
    positions = _keep_measurements(sheet, positions) if options.sensors is None else positions
    header, where = [sheet.names[position] for position in positions], sheet.header_place
    if options.variable is not None:
        raise InputError(f"{where}: variable is for files with a sensor_column; set sensors to choose columns")
    pairs = pair_errors(header, options.sensors)
    if options.sensors is not None:
        chosen = names.find(options.sensors, header, "sensors")
    else:
        if "" in header:
            raise InputError(f"{where}: column {positions[header.index('')] + 1} has no name; name it, or set sensors")
        names.check_distinct(header, where)
        chosen = sorted(set(range(len(header))) - set(pairs.values()))
    if not chosen:
        raise InputError(f"{where}: there is no column of values beside the time")
    bare = [index for index, name in enumerate(header) if is_bare_error(name) and index not in pairs.values()]
    if (
        len(chosen) == len(bare) == 1
        and chosen != bare
        and chosen[0] not in pairs
        and options.error_kind in ("std", "variance")
    ):
        pairs[chosen[0]] = bare[0]
    elif bare and options.sensors is None and len(bare) < len(chosen):
        sheet.notes.append(
            f"Read {quote(header[bare[0]])} as a sensor; to use it as an error, set sensors and error_kind."
        )
    errors = {positions[index]: positions[pairs[index]] for index in chosen if index in pairs}
    if errors and options.error_kind is None:  # a logger's `wind_std` is how much the wind varied, and no error
        sheet.notes.append(
            f"Took {quote_all(sheet.names[at] for at in errors.values())} for errors of the values; set error_kind to "
            "ignore if they are not, or to std or variance if they are."
        )
    return Layout([positions[index] for index in chosen], errors)


def _choose_label(sheet: Sheet, roles: dict[int, str], labels: list[int], taken: list[int]) -> int:
    """The column that names the sensors. If several may, only those are offered that keep all rows apart."""
    labels = [position for position in labels if roles[position] == "sensor"] or labels
    if len(labels) == 1:
        return labels[0]
    found = [sheet.names[position] for position in labels]
    most = sheet.count_distinct([*taken, *labels])
    enough = [sheet.names[position] for position in labels if sheet.count_distinct([*taken, position]) == most]
    problem = f"{sheet.header_place}: each of {quote_all(found)} may be the sensor"
    if enough:
        listed = " or ".join(map(quote, enough))
        raise OptionNeeded(f"{problem}; set sensor_column to {listed}", "sensor_column", *enough)
    raise OptionNeeded(f"{problem}; set sensor_column to a list of them all", "sensor_column", found)


def _long_layout(sheet: Sheet, roles: dict[int, str], labels: list[int], options: Options) -> Layout:
    def only(positions: list[int], meaning: str, fix: str, option: str = "") -> int:
        if len(positions) != 1:
            found = [sheet.names[position] for position in positions]
            problem = f"each of {quote_all(found)} may be" if positions else "no column is"
            message = f"{sheet.header_place}: {problem} the {meaning}; {fix}"
            raise OptionNeeded(message, option, *found) if option and found else InputError(message)
        return positions[0]

    others = [position for position in roles if position not in labels]
    errors = [position for position in others if named_kind(sheet.names[position])]
    if options.variable is not None:
        value = others[names.find([options.variable], [sheet.names[position] for position in others], "variable")[0]]
    else:
        plain = [position for position in others if position not in errors]
        named = [position for position in plain if roles[position] in names.VALUE]
        measured = _without_text(sheet, named or _keep_measurements(sheet, plain))
        value = only(measured, "value", "set variable to its column", "variable")
    pairs = pair_errors([sheet.names[position] for position in others], None)
    owners = {others[error]: others[owner] for owner, error in pairs.items()}
    errors = [position for position in errors if position != value and owners.get(position, value) == value]
    if not errors or options.error_kind == "ignore":
        return Layout([value], {}, labels)
    return Layout([value], {value: only(errors, "error", "keep one, or set error_kind to ignore")}, labels)
