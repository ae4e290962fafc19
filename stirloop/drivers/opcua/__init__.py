"""OPC UA, as client and as server."""

import logging

# asyncua logs a traceback for every routine failure, and at debug level whole requests, login
# included. What matters reaches the user as a quality, a LinkError or a line of our own log.
_library_log = logging.getLogger("asyncua")
_library_log.addHandler(logging.NullHandler())
_library_log.propagate = False
