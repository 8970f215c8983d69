"""Users' own Python: importing it, sending it to other processes, watching what it reads, and restoring its state.

The rest of the package needs only these few names.

| To | Use | From |
| --- | --- | --- |
| find an object that is named as FILE.py:NAME | `NamedObject.find`, `names_an_object` | `modules` |
| send an object of a script or a notebook | `SentObject.of` | `sent_object` |
| run either in a process of its own | `call_with_users_code`, `load` | `running` |
| learn which files a run has read | `files_read`, `changed_file` | `inputs` |
| note a policy's state, and put it back | `SavedState`, `Reach` | `saved_state`, `reach` |
| seed the global generators | `seeded_globals`, `seed_process` | `seeding` |
| show an error from the user's first frame on | `user_traceback`, `RunError` | `errors` |
"""
