"""Frozen, validated settings."""

from bci_rt.settings.loading import dump_settings as dump_settings
from bci_rt.settings.loading import load_settings as load_settings
from bci_rt.settings.schema import DEFAULT_BANDS_HZ as DEFAULT_BANDS_HZ
from bci_rt.settings.schema import IDLE as IDLE
from bci_rt.settings.schema import MODES as MODES
from bci_rt.settings.schema import PASSBAND as PASSBAND
from bci_rt.settings.schema import EffectorSettings as EffectorSettings
from bci_rt.settings.schema import FeatureSettings as FeatureSettings
from bci_rt.settings.schema import ModelSettings as ModelSettings
from bci_rt.settings.schema import SafetySettings as SafetySettings
from bci_rt.settings.schema import Settings as Settings
from bci_rt.settings.schema import SimulationSettings as SimulationSettings
from bci_rt.settings.schema import SourceSettings as SourceSettings
from bci_rt.settings.schema import TaskSettings as TaskSettings
from bci_rt.settings.schema import limbs_in_words as limbs_in_words
from bci_rt.settings.schema import switches_among as switches_among
