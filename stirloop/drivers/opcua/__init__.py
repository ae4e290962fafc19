"""OPC UA, as client and as server."""

import logging

# asyncua logs a traceback for every routine failure, and at debug level whole requests, password
# included. What matters reaches the user as a quality, a LinkError or a line of our own log.
logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)
