from hbjax.ensemble import *
from hbjax.families import *
