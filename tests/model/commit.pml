/* Two commits, either of which may take the other's lock at any time, a split that is being sealed,
 * and `diamond clean --abandoned`, which takes that split for lost.
 * It holds that there is one decision, and that the split's verdict is true of the bundle. */

mtype = { initialized, committing, decided, done, running, sealed, discarded, unknown, taken, left_out };

mtype phase = initialized, split = running, verdict = unknown;
byte holder, decisions;
bool decision_has_split, bundle_stored, bundle_has_split;

active [2] proctype commit() {
    bool has_split, finishes;
#ifdef FAULT_SPLITS_LISTED_BEFORE_LOCK
    has_split = split == sealed;
#endif
    atomic {
        phase != done -> holder = _pid;
#ifdef FAULT_TAKEOVER_FORGETS_THE_DECISION
        phase = committing;
#else
        phase = (phase == decided -> decided : committing);
#endif
        finishes = phase == decided
    }
    if
    :: finishes -> has_split = decision_has_split
    :: else ->
#ifndef FAULT_SPLITS_LISTED_BEFORE_LOCK
        has_split = split == sealed;
#endif
        atomic {
            if
#ifdef FAULT_DECIDES_WITHOUT_ITS_TOKEN
            :: phase == committing ->
#else
            :: phase == committing && holder == _pid ->
#endif
                phase = decided; decision_has_split = has_split; decisions++
            :: phase == committing && holder == _pid -> phase = initialized; goto failed
            :: else -> goto failed
            fi
        }
    fi;
    atomic { bundle_has_split = (bundle_stored -> bundle_has_split : has_split); bundle_stored = true }
    phase = done;
failed:
    skip
}

inline await_verdict() {
    do
    :: atomic { phase == initialized -> answer = taken; break }
#ifdef FAULT_VERDICT_DURING_A_COMMIT
    :: atomic { phase == committing -> answer = taken; break }
#else
    :: atomic { phase == committing -> phase = initialized } /* It clears a lock that seems stale. */
#endif
    :: atomic { phase == decided || phase == done -> answer = (decision_has_split -> taken : left_out); break }
    od
}

active proctype seal() {
    mtype answer = taken;
#ifdef FAULT_VERDICT_BEFORE_DONE
    await_verdict();
#endif
    atomic { split == running -> split = sealed }
#ifndef FAULT_VERDICT_BEFORE_DONE
    await_verdict();
#endif
    verdict = answer
}

active proctype clean_abandoned() {
    split == running;
#ifdef FAULT_DISCARD_DOES_NOT_LOOK_AGAIN
    split = discarded
#else
    atomic { split == running -> split = discarded }
#endif
}

active proctype invariant() {
    assert(decisions <= 1 && (!bundle_stored || verdict == unknown || bundle_has_split == (verdict == taken)))
}
