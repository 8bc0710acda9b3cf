"""The built-in kinds of system, one folder each. Importing this package registers them all."""

import robustasr.systems.commands.model
import robustasr.systems.ctc.model
import robustasr.systems.dtw.model
import robustasr.systems.phones.model
import robustasr.systems.whisper.model
import robustasr.systems.words.model  # noqa: F401
