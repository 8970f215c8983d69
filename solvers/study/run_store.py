"""`RunStore`: it keeps each run's outcome. A finished run is kept somewhere, and a failure hides no other."""

import hashlib
import json
import shutil
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

from massive_mimo_env.inputs.files import explain, write_text
from solvers.optimum import cache
from solvers.reports.records import versions
from solvers.streams import mention
from solvers.study.folder import Folder
from solvers.study.jobs import Finished, UnscoredRunError
from solvers.study.plan import Key, recipe_of, settings_of
from solvers.study.settings import Study
from solvers.study.user_errors import RunError, user_traceback, without_folders


def _name(key: Key) -> str:
    task, policy, seed = key
    return f"{policy} on {task}" if seed is None else f"{policy}, seed {seed}, on {task}"


class RunStore:
    """Stores a study's runs in its folder. `failures` has a line for each that is not there."""

    def __init__(self, folder: Folder, study: Study) -> None:
        self._folder = folder
        self._settings = settings_of(study)
        self._own = study.own
        self._unstored: dict[Key, tuple[Finished, str]] = {}
        self._lock = threading.Lock()
        self.failures: list[str] = []

    def missing(self, keys: list[Key]) -> list[Key]:
        """The runs among these that are still to do. It says what is amiss with the others."""
        todo = []
        now = versions()
        changes = set()
        without_model = 0
        for key in keys:
            run = self._folder.read(key)
            models = self._folder.models(key) if run else {}
            for path in (path for path, whole in models.items() if not whole):
                mention(f"Notice: {path} is truncated or damaged, so its run is trained again.")
            if run is None or not all(models.values()):
                todo.append(key)
                continue
            if (
                run.seed is not None
                and run.skipped is None
                and not (models or run.live_curves or run.policy in self._own)
            ):
                without_model += 1
            changes |= {f"{n} was {v} and is {now[n]}" for n, v in run.versions.items() if now.get(n, v) != v}
        if without_model:
            mention(f"Notice: {without_model} finished runs have no model. Delete a run's folder to train it again.")
        if changes:
            mention(f"Notice: the finished runs used other versions: {'; '.join(sorted(changes))}.")
        return todo

    def has_room(self, key: Key) -> bool:
        """Whether a run is worth starting."""
        try:
            self._folder.probe(key)
        except OSError as error:
            self.failures.append(f"{_name(key)} was not started. {explain(error)}")
            return False
        return True

    def save(self, key: Key, outcome: Finished | BaseException) -> None:
        """Store a finished run, or record its failure. Any thread may call it."""
        with self._lock:
            if isinstance(outcome, BaseException):
                self._fail(key, outcome)
                return
            try:
                self._folder.write(*outcome)
            except OSError as error:
                message = f"{_name(key)} could not be stored. {explain(error)} {self._rescue(key, outcome)}"
                self._unstored[key] = (outcome, message)
                mention(message)

    def close(self) -> None:
        """Try once more to store what could not be."""
        for key, (outcome, text) in self._unstored.items():
            try:
                self._folder.write(*outcome)
                shutil.rmtree(self._fallback_folder(key).path, ignore_errors=True)
            except OSError:
                self.failures.append(text)

    def _fail(self, key: Key, error: BaseException) -> None:
        task, policy, seed = key
        log = self._folder.place(key) / "error.log"
        trace = user_traceback(error)
        text = (str(error) if isinstance(error, RunError) else trace or str(error)).strip() or type(error).__name__
        which = policy if seed is None else f"{policy}, seed {seed},"
        self.failures.append(f"{which} failed on {task}: {text.splitlines()[-1]}")
        with suppress(OSError):
            folders = [method.found.modules.folder for method in self._own.values() if method.found]
            write_text(log, without_folders(text, folders) + "\n")
            self.failures[-1] = f"{self.failures[-1].removesuffix('.')}. See {log}."
            if isinstance(error, UnscoredRunError) and error.files:
                self._folder.write_files(key, error.files)
                self.failures[-1] += " The trained policy is kept beside it."
        if policy in self._own and trace and trace not in "".join(self.failures):
            self.failures[-1] += f"\n{trace}"

    def _fallback_folder(self, key: Key) -> Folder:
        """A place in the cache folder for this very run, of this very study."""
        settings = self._settings
        (task, policy, _) = key
        identity = [settings["model_version"], settings["tasks"][task], recipe_of(settings, policy, task)]
        identity.append(settings.get("own", {}).get(policy))
        digest = hashlib.sha256(json.dumps([str(self._folder.path.resolve()), key, identity]).encode()).hexdigest()
        return Folder(cache.folder() / "rescued" / digest[:32])

    def _rescue(self, key: Key, outcome: Finished) -> str:
        with suppress(OSError):
            self._fallback_folder(key).write(*outcome)
            return f"The run is kept in {self._fallback_folder(key).path}, from where --resume takes it."
        with suppress(OSError):
            spare = Folder(Path(tempfile.mkdtemp(prefix="massive-mimo-")))
            spare.write(*outcome)
            return f"The run is kept in {spare.place(key)}: copy that to {self._folder.place(key)}."
        return f"No other folder had room for the run, which ended with {outcome.run.curve[-1:]}."

    def recover(self, key: Key) -> None:
        """Bring a run into the study's folder, if an earlier command had to keep that run in the cache folder."""
        fallback = self._fallback_folder(key)
        try:
            run = fallback.read(key)
            beside = [path for path in fallback.place(key).glob("*.*") if path.name != "run.json"]
            files = {path.name: path.read_bytes() for path in beside}
        except (OSError, ValueError):
            return
        if run is not None:
            self._folder.write(run, files)
            shutil.rmtree(fallback.path, ignore_errors=True)
