"""The thread or task that runs a row of fused stages, and fills the queue after them."""

import asyncio
import contextlib

import anyio

from .._coordination import is_unwinding, this_task, uncancelled
from .._waiting import block_on, clock, stoppable, take_turns, time_slice, uninterrupted
from ._lockfree import Handoff
from ._making import LoopMaker, ThreadMaker
from ._site import Site


def start_feeding(site: Site, maker: LoopMaker | ThreadMaker, outlet: Handoff) -> None:
    if isinstance(maker, LoopMaker):
        site.life.start_task(lambda: _feed_in_task(site, maker, outlet))
    else:
        site.life.start_thread(lambda: _feed_in_thread(site, maker, outlet))


def _feed_in_thread(site: Site, maker: ThreadMaker, outlet: Handoff) -> None:
    try:
        if (items := block_on(maker.next_chunk())) is not None:
            while not outlet.closed and outlet.put_some(items, maker.at_hand()):
                if outlet.is_full():
                    block_on(outlet.wait_for_room())
        outlet.close()
    except BaseException as error:
        if is_unwinding(error) and site.life.stopped:
            raise
        outlet.close(uncancelled(error))
    finally:
        items = None
        if site.life.stopped:
            outlet.abort()  # again, for an item that was put as it stopped
        with stoppable(None):
            block_on(maker.finish())


async def _feed_in_task(site: Site, maker: LoopMaker, outlet: Handoff) -> None:
    node, thrown = site.node, None
    has_scopes = node.has_tasks
    try:
        with node.calls if has_scopes else contextlib.nullcontext():
            while not (outlet.closed or maker.is_ended):
                if (items := await maker.next_chunk(thrown)) is None:
                    break
                has_answered, thrown, has_more = thrown is not None, None, True
                while has_more and not outlet.closed:
                    has_more = outlet.put_some(items)
                    if outlet.is_full() or clock() >= time_slice.ends:
                        if not has_scopes:
                            await _pause(site, outlet)
                        elif thrown is None:
                            thrown = await _pause_within_scopes(site, outlet, has_answered)
        outlet.close()
    except BaseException as error:
        if is_unwinding(error) or isinstance(error, KeyboardInterrupt):
            if maker.is_ended and this_task().cancelled:
                outlet.close()
            raise
        outlet.close(uncancelled(error))
    finally:
        items = thrown = None
        if site.life.stopped:
            outlet.abort()
        this_task().begin_cleanup()
        await maker.finish()


async def _pause(site: Site, outlet: Handoff) -> None:
    site.commons.tend(True)
    if outlet.is_full():
        await outlet.wait_for_room()
    await take_turns()


@uninterrupted
async def _pause_within_scopes(
    site: Site, outlet: Handoff, has_answered: bool
) -> asyncio.CancelledError | None:
    """Pause while a user's generator stands at a `yield`, maybe inside scopes of its own.

    Their cancellation is for the generator. anyio's and trio's keep until it runs again, and
    asyncio's is returned, to be thrown into it. A stop closes the outlet, and needs none.

    If the generator `has_answered` one with an item, the next waits for room, or memory would fill.
    """
    cancellation = None
    with site.node.blocked.instead_of(site.node.calls), anyio.CancelScope(shield=True):
        while cancellation is None or has_answered:
            try:
                await _pause(site, outlet)
                break
            except asyncio.CancelledError as error:
                cancellation = error
    return cancellation
