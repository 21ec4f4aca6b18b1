"""TensorBoard's messages for pictures and layouts. Its own helpers, and torch's, import a stand-in for TensorFlow."""

import io

import numpy as np
from tensorboard.compat.proto.summary_pb2 import Summary, SummaryMetadata
from tensorboard.compat.proto.tensor_pb2 import TensorProto
from tensorboard.plugins.custom_scalar import layout_pb2


def for_plugin(name: str, tag: str, content: bytes = b"", tensor: TensorProto | None = None) -> Summary:
    metadata = SummaryMetadata(plugin_data=SummaryMetadata.PluginData(plugin_name=name, content=content))
    return Summary(value=[Summary.Value(tag=tag, metadata=metadata, tensor=tensor)])


def image(tag: str, pixels: np.ndarray) -> Summary:
    """Of bytes [row, column, colour]."""
    from PIL import Image

    png, (height, width, colours) = io.BytesIO(), pixels.shape
    Image.fromarray(pixels).save(png, format="PNG")
    picture = Summary.Image(height=height, width=width, colorspace=colours, encoded_image_string=png.getvalue())
    return Summary(value=[Summary.Value(tag=tag, image=picture)])


def charts(title: str, tags: dict[str, list[str]]) -> Summary:
    """A group of Custom Scalars: the curves that each chart shows."""
    group = [
        layout_pb2.Chart(title=name, multiline=layout_pb2.MultilineChartContent(tag=own)) for name, own in tags.items()
    ]
    layout = layout_pb2.Layout(category=[layout_pb2.Category(title=title, chart=group)])
    tensor = TensorProto(dtype="DT_STRING", string_val=[layout.SerializeToString()], tensor_shape={})
    return for_plugin("custom_scalars", "custom_scalars__config__", tensor=tensor)
