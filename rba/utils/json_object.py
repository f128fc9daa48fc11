from typing import Any

# The content of a JSON or YAML file, whose values have no type until they are checked.
JsonObject = dict[str, Any]
