"""A Loader's passes are read, left, named, saved and loaded, beside a model of its epoch."""

from itertools import islice

from .pipelines import an_exact_case
from .scenario import in_thread, read, through_json


class Trainer:
    def __init__(self, scenario):
        self._scenario, self._case = scenario, an_exact_case(scenario)
        self._epoch = self._done = 0  # where the next pass should begin
        self._spent = None  # the epoch of a loaded state, if nothing remains of it
        self.loader = self._a_loader()

    def _a_loader(self):
        # The filter keeps a `take` from being final, which would end the job and not the pass.
        pipe = self._case.build(self._scenario.concurrency())
        pipe = pipe.filter(lambda _: True) if ".take(" in self._case.text else pipe
        return pipe.loader(**self._scenario.options())

    def name_an_epoch(self):
        epoch = self._scenario.rng.randrange(4)
        self._scenario.say(f"set_epoch({epoch})")
        self._scenario.pick(self.loader, self.loader.sampler).set_epoch(epoch)
        if epoch == self._spent:
            self._done = len(self._case.expect(epoch, ()))
        elif epoch != self._epoch:
            self._done = 0
        self._epoch = epoch

    async def make_a_pass(self):
        scenario, loader, epoch = self._scenario, self.loader, self._epoch
        if not (whole := self._case.expect(epoch, ())):
            return  # such a pass would not move the epoch on
        rest = whole[self._done :]
        # A pass that is left after its last item is told from a whole one only by its length.
        count = scenario.rng.randrange(1, len(rest)) if rest[1:] and scenario.chance(0.6) else None
        form, saves = scenario.pick("for", "abandon", "open"), scenario.pick(None, "in", "after")
        scenario.say(f"{form}: {count} items from {self._done} of epoch {epoch}, {saves=}")
        if form == "open":
            async with loader.open() as run:
                assert loader.epoch == epoch, f"in epoch {loader.epoch}"
                found = await read(run, count)
                state = loader.state_dict()
        else:
            self._items = iter(loader)  # which the loader must end, if it is abandoned
            found = await in_thread(list, islice(self._items, count))
            state = loader.state_dict()
            if form == "for":
                await in_thread(self._items.close)
        assert found == rest[:count], f"{found}, not {rest[:count]}"
        self._spent = epoch if saves and not count else None
        if saves and count:
            self._done += count
        else:
            self._epoch, self._done = epoch + 1, 0
        if saves:
            await self._load(state if saves == "in" else loader.state_dict())

    async def _load(self, state):
        assert all(type(each) is str for each in [*state, *state.values()])
        if self._scenario.chance(0.7):
            await in_thread(self.loader.close)
            self.loader = self._a_loader()
        await in_thread(self.loader.load_state_dict, through_json(state))
        assert self.loader.state_dict() == state


async def drive_a_loader(scenario):
    trainer = Trainer(scenario)
    try:
        for _ in range(3):
            if scenario.chance(0.3):
                trainer.name_an_epoch()
            await trainer.make_a_pass()
    finally:
        await in_thread(trainer.loader.close)
    scenario.check_that_threads_have_ended()
