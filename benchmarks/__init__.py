"""Measures asyncpipe beside its peers.

    python -m benchmarks [workload ...] [--only contender] [--quick]
    python -m benchmarks --report    # docs/performance.md and .svg, from the latest full runs

Each contender gets a process of its own, a warm-up, and then five or more runs, of which the
median counts. The contenders take turns. A run includes start-up and shut-down, and its output is
checked. asyncpipe runs as a user would write it, with default settings; each peer gets its best.

To add a workload, declare it at the top level of any module in this folder:

    from .harness import AtLeast, Rate

    def check(total, n):
        assert total == sum(range(n))

    adding = Rate("adding", "sum a range", size=1_000_000, check=check,
                  target=AtLeast(2, of="streamable"))

    @adding.ours                      # a coroutine function runs on asyncio, uvloop and trio
    async def ours(n): ...

    @adding.peer("streamable", scale=0.1)     # a slow contender can take a share of the size
    def with_streamable(n):                   # plain, or async on asyncio
        import streamable             # import here: a missing peer is then reported, not fatal

    @adding.reference("generators")   # a limit or a baseline: shown, but not a peer
    def with_generators(n): ...

A `Rate` is timed by the harness: each contender handles `size` items and returns its output, which
goes to `check(output, argument)`. A `Figure` is anything else (a delay, a peak of memory): each
contender asserts that its own output is right, and returns the number.

The argument of a contender is the size. With `prepare=`, it is the result of
`prepare(size, folder)`, which is called once in each contender's process, off the clock. The
temporary `folder` is shared by the contenders of a workload.

A target is `AtLeast(x)` or `AtMost(x)`. It bounds our figure or, with `of=`, its ratio to that
of the named contender or of `BEST_PEER`. Choose sizes so that a workload takes under 40 seconds.
A target for one loop is a workload of its own: with `loop="trio"`, its contenders run there alone.
"""
