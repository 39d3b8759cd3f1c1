"""What the build supplies: each generated module defines MODEL for itself."""

from typing import cast

from kfgen.runtime.spec import Spec

MODEL = cast("Spec", None)
