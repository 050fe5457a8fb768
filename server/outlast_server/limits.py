"""Fixed bounds on requests. Those on a study's contents are the core's; others are flags."""

MESSAGE_BYTES = 64 << 20
STUDY_BYTES = 4 << 20
EVALUATION_BYTES = 256 << 20
EARLIER_EVALUATIONS = 100_000
EARLIER_BYTES = 256 << 20  # on their way to a job they are copied about four times
REUSED_JOBS = 100
NAME_LENGTH = 256
ERROR_LENGTH = 8_000
PAGE_SIZE = 1_000
# With room to spare under the 4 MB that a gRPC client takes by default.
PAGE_BYTES = 3 << 20
OPEN_CALLS = 10_000
LEASE_SECONDS = 366 * 86_400
# For computation inside a call, such as validating a study.
CALL_SECONDS = 60.0
# How many evaluations the event loop handles in one go, and so the most that a job waits for.
EVALUATIONS_AT_ONCE = 2_000
