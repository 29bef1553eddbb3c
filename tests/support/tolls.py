"""The same toll payments in JSON, Avro and Protobuf, written by Confluent's own serializers."""

import json
import random
import tempfile
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import cache
from importlib import resources
from pathlib import Path

from confluent_kafka.schema_registry import (
    SchemaRegistryClient,
    header_schema_id_serializer,
    prefix_schema_id_serializer,
    topic_subject_name_strategy,
)
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf.descriptor_pb2 import FileDescriptorSet
from google.protobuf.message_factory import GetMessages
from grpc_tools import protoc

CLASSES = ["CAR", "BUS", "TRUCK"]
FIELDS = {
    "set": "toll/{plaza}",
    "key": "vehicle.tag",
    "time": "paid_at",
    "weight": "amount",
    "attrs": ["vehicle.class", "speed", "trailers", "note", "lane"],
}
VEHICLE = {
    "type": "record",
    "name": "roads.Vehicle",
    "fields": [
        {"name": "tag", "type": "long"},
        {"name": "class", "type": {"type": "enum", "name": "Class", "symbols": CLASSES}},
    ],
}
PROTOS = {
    "roads/vehicle.proto": """
        syntax = "proto3";
        package roads;
        enum Class { CAR = 0; BUS = 1; TRUCK = 2; }
        message Vehicle { sint64 tag = 1; Class class = 2; }
    """,
    "toll.proto": """
        syntax = "proto3";
        package tolls;
        import "google/protobuf/timestamp.proto";
        import "roads/vehicle.proto";
        message Refund { string reason = 1; }
        message Plaza {
          message Gate { int32 number = 1; }
          message Toll {
            string plaza = 1;
            roads.Vehicle vehicle = 2;
            google.protobuf.Timestamp paid_at = 3;
            double amount = 4;
            float speed = 5;
            uint32 trailers = 6;
            oneof remark { string note = 7; int32 code = 8; }
            bytes lane = 9;
          }
        }
    """,
}


def avro_schema(vehicle=VEHICLE, unit="micros", *more_fields):
    types = {
        "plaza": "string",
        "vehicle": vehicle,
        "paid_at": {"type": "long", "logicalType": f"timestamp-{unit}"},
        "amount": {"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 2},
        "speed": "float",
        "trailers": "int",
        "note": ["null", "string"],
        "lane": "bytes",
    }
    fields = [*more_fields, *({"name": name, "type": kind} for name, kind in types.items())]
    return {"type": "record", "name": "tolls.Toll", "fields": fields}


def payments(seed, count):
    """Tags need all 64 bits, and neighbours differ only in the lowest."""
    draw, start = random.Random(seed), datetime(2020, 7, 4, 23, 59, tzinfo=UTC)
    return [
        {
            "plaza": draw.choice([f"own-{seed}", "north", "pont-l'évêque"]),
            "vehicle": {
                "tag": draw.choice([1, -1]) * (2**63 - 1 - draw.randrange(count)),
                "class": draw.choice(CLASSES),
            },
            "paid_at": start + timedelta(milliseconds=draw.randrange(120_000)),
            "amount": Decimal(draw.choice(["16.00", "0.35", "118.75"])),
            "speed": draw.choice([0.0, 99.85, 12.1]),
            "trailers": draw.randrange(2),
            "note": draw.choice([None, "cash"]),
            "lane": draw.choice([b"L1", b"L2"]),
        }
        for _ in range(count)
    ]


def as_event(payment):
    """The payment as an event in JSON, with no mapping."""
    attrs = {name: payment[name] for name in ("speed", "trailers", "note")}
    attrs |= {"vehicle.class": payment["vehicle"]["class"], "lane": payment["lane"].decode()}
    return {
        "set": f"toll/{payment['plaza']}",
        "key": str(payment["vehicle"]["tag"]),
        "time": round(payment["paid_at"].timestamp() * 1000),
        "weight": float(payment["amount"]),
        "attrs": attrs,
    }


def descriptors(texts):
    """The descriptor set that protoc makes of these .proto texts, by name."""
    with tempfile.TemporaryDirectory() as folder:
        for name, text in texts.items():
            (path := Path(folder, name)).parent.mkdir(exist_ok=True)
            path.write_text(text)
        paths = [f"-I{folder}", f"-I{resources.files('grpc_tools') / '_proto'}"]
        paths.append(f"-Igoogle/type={resources.files('google.type') / ''}")
        options = ["--include_imports", f"--descriptor_set_out={folder}/set"]
        assert protoc.main(["protoc", *paths, *options, *texts]) == 0
        return Path(folder, "set").read_bytes()


def classes(texts):
    """The class of each top-level message in these .proto texts, by its full name."""
    return GetMessages(FileDescriptorSet.FromString(descriptors(texts)).file)


@cache
def toll_class():
    return classes(PROTOS)["tolls.Plaza"].Toll


def as_protobuf(payment):
    return toll_class()(**payment | {"amount": float(payment["amount"])})


def serialize(url, schema, values, *, in_header=False, part=MessageField.VALUE, topic="t", **conf):
    """A Kafka record for each value, as a tuple of its key, value and headers.

    `schema` is an Avro schema or a Protobuf class. `conf` goes to the registry's client.
    """
    client = SchemaRegistryClient({"url": url} | conf)
    framing = header_schema_id_serializer if in_header else prefix_schema_id_serializer
    options = {
        "schema.id.serializer": framing,
        "subject.name.strategy": topic_subject_name_strategy,
    }
    if isinstance(schema, type):
        serializer = ProtobufSerializer(schema, client, options)
    else:
        text = json.dumps(schema) if isinstance(schema, dict | str) else schema
        serializer = AvroSerializer(client, text, conf=options)
    records = []
    for value in values:
        context = SerializationContext(topic, part, [])
        records.append((None, serializer(value, context), context.headers))
    return records
