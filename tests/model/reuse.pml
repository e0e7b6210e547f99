/* A writer reuses a pack that nothing needs, while two collectors run again and again.
 * It holds that a published record's pack exists. */

mtype = { unlisted, condemned, deleting, doomed };

mtype fate = unlisted;
byte claimer;
bool exists = true, pinned, published;

inline check_ledger() { refused = refused || fate == deleting || fate == doomed }
inline check_existence() { refused = refused || !exists }

/* It chose the pack at some earlier time, so its choice says nothing of the ledger now. */
active proctype writer() {
    bool refused;
#ifndef FAULT_PIN_AFTER_CHECKS
    pinned = true;
#endif
#if defined(FAULT_NO_LEDGER_CHECK)
    check_existence();
#elif defined(FAULT_NO_EXISTENCE_CHECK)
    check_ledger();
#elif defined(FAULT_EXISTENCE_BEFORE_LEDGER)
    check_existence();
    check_ledger();
#else
    check_ledger();
    check_existence();
#endif
#ifdef FAULT_PIN_AFTER_CHECKS
    pinned = true;
#endif
#ifdef FAULT_UNPIN_BEFORE_PUBLISHING
    pinned = false;
#endif
    published = !refused;
    pinned = false
}

inline claim() {
    atomic {
        if
        :: fate == condemned || fate == deleting -> fate = deleting; claimer = _pid; claimed = true
        :: skip /* The grace period is not over, or it leaves another run its claim. */
        fi
    }
}

inline survey() {
#if defined(FAULT_PINS_NOT_READ)
    needed = published
#elif defined(FAULT_ROOTS_BEFORE_PINS)
    needed = published;
    needed = needed || pinned
#else
    needed = pinned;
    needed = needed || published
#endif
}

active [2] proctype collector() {
    bool claimed, needed, deletes;
    do
    ::
#ifdef FAULT_SURVEY_BEFORE_CLAIM
        survey();
        claim();
#else
        claim();
        survey();
#endif
        atomic {
            if
            :: claimed && fate == deleting && claimer == _pid -> fate = (needed -> condemned : doomed)
            :: else
            fi;
            claimed = false;
            deletes = fate == doomed
        }
        if
        :: deletes ->
#ifdef FAULT_STRIKE_BEFORE_DELETE
            fate = unlisted;
            exists = false
#else
            exists = false;
            fate = unlisted
#endif
        :: else
        fi;
        /* Safety does not rest on what is condemned, so any verdict is allowed here. */
        if
        :: atomic { fate == unlisted -> fate = condemned }
        :: atomic { fate == condemned -> fate = unlisted }
        :: skip
        fi
    od
}

active proctype invariant() { assert(!published || exists) }
