"""Parses a trace with Perfetto's own schema and prints it as JSON. Fails on any field that the schema does not have."""

import importlib
import sys
from pathlib import Path

# Neither package has complete type annotations.
schema = importlib.import_module("perfetto.protos.perfetto.trace.perfetto_trace_pb2")
json_format = importlib.import_module("google.protobuf.json_format")

trace = schema.Trace.FromString(Path(sys.argv[1]).read_bytes())
size = trace.ByteSize()
trace.DiscardUnknownFields()
if len(trace.SerializeToString()) != size:
    sys.exit("the trace has fields that are not in the schema")
print(json_format.MessageToJson(trace, preserving_proto_field_name=True, indent=None))
