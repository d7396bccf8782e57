"""A saved model's maps as an image."""

from typing import Any

import streamkron as sk
from streamkron.cli.options import Arguments, add_command


def register(commands: Any) -> None:
    parser = add_command(commands, "export", _export, "Write a model's maps as NIfTI, CIFTI or GIFTI.")
    parser.add_argument("model", metavar="MODEL", help="a model store")
    parser.add_argument(
        "--out",
        metavar="FILE",
        required=True,
        help="in the data's own format: .nii.gz, .nii, .mgz, .img, .dscalar.nii, .pscalar.nii or .func.gii",
    )
    parser.add_argument("--variable", metavar="V", help="which of the result's arrays (default: its maps)")


def _export(arguments: Arguments) -> None:
    images = sk.load(arguments.model)._export(None, arguments.out, arguments.variable)
    for image in images if isinstance(images, tuple) else (images,):
        print(image.get_filename())
