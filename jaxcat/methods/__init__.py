"""The methods. `Name()` works for each: what is left out is derived from the constants."""

from jaxcat.methods.acc_dngd import AccDNGD
from jaxcat.methods.acc_gt import AccGT
from jaxcat.methods.apapc import APAPC, OPAPC
from jaxcat.methods.apm import APM
from jaxcat.methods.base import fill
from jaxcat.methods.catalyst import Catalyst
from jaxcat.methods.catalyst_extra import CatalystEXTRA
from jaxcat.methods.choco import CHOCO
from jaxcat.methods.compressors import QSGD, RandK, Sign, TopK
from jaxcat.methods.dgd import DGD, DPSGD
from jaxcat.methods.diging import DIGing
from jaxcat.methods.dsgd import DSGD
from jaxcat.methods.extra import EXTRA
from jaxcat.methods.local_sgd import FedAvg, LocalSGD
from jaxcat.methods.minibatch import MinibatchSGD
from jaxcat.methods.mudag import Mudag
from jaxcat.methods.needs import Needs
from jaxcat.methods.nesterov import Nesterov
from jaxcat.methods.nids import D2, NIDS
from jaxcat.methods.one_shot import OneShot
from jaxcat.methods.push_pull import PushPull
from jaxcat.methods.registry import applicable, registry
from jaxcat.methods.sgp import SGP
from jaxcat.methods.ssda import MSDA, SSDA
from jaxcat.methods.subgradient import Subgradient

__all__ = [
    "APAPC",
    "APM",
    "CHOCO",
    "D2",
    "DGD",
    "DPSGD",
    "DSGD",
    "EXTRA",
    "MSDA",
    "NIDS",
    "OPAPC",
    "QSGD",
    "SGP",
    "SSDA",
    "AccDNGD",
    "AccGT",
    "Catalyst",
    "CatalystEXTRA",
    "DIGing",
    "FedAvg",
    "LocalSGD",
    "MinibatchSGD",
    "Mudag",
    "Needs",
    "Nesterov",
    "OneShot",
    "PushPull",
    "RandK",
    "Sign",
    "Subgradient",
    "TopK",
    "applicable",
    "fill",
    "registry",
]
