from asyncpipe import OutOfRangeError, train


async def results_of(op, limit=None):
    """Run an op in a session until its input ends, or `limit` times."""
    results = []
    async with train.MonitoredSession() as sess:
        while not sess.should_stop() and len(results) != limit:
            results.append(await sess.run(op))
    return results


def giving(values):
    """Make a plain op that gives the values, and then the end of input."""
    iterator, end = iter(values), object()

    def op():
        if (value := next(iterator, end)) is end:
            raise OutOfRangeError
        return value

    return op
