"""A Batcher's workers stay in the process that entered its block."""

from ..offload.scripts import output_of_forking


def test_a_child_cannot_call_an_open_batcher_but_can_enter_a_new_one(tmp_path):
    script = """
        import anyio, asyncpipe
        from anyio.from_thread import start_blocking_portal

        async def use(batcher):
            async with batcher:
                return await batcher(2)

        opened, new = asyncpipe.Batcher(list), asyncpipe.Batcher(list)
        with start_blocking_portal() as portal, portal.wrap_async_context_manager(opened):
            print(opened.blocking(1))
            if not (child := fork()):
                for call in lambda: opened.blocking(0), lambda: anyio.run(opened, 0):
                    try:
                        call()
                    except RuntimeError as error:
                        print("before os.fork" in str(error))
                print(anyio.run(use, new))
                os._exit(0)
            reap(child)
            print(opened.blocking(3))
    """
    assert output_of_forking(tmp_path, script).split() == ["1", "True", "True", "2", "3"]
