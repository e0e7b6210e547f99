/* Two moves of one label, each to either of two bundles, against two prunes of all three bundles.
 * It holds that the label names no deleted bundle whenever no move is under way. A move that dies
 * is under way for ever: it can leave such a label, which `verify` names. */

#define BUNDLES 3
#define NO_BUNDLE 3
#define STEPS 5
#define NAMED target[head]

bool gone[BUNDLES + 1];
byte mark[BUNDLES + 1]; /* The prune that marked it last, or 0. Marks are random, so none repeats. */

/* The label's history, oldest first. A step that was taken back leaves a gap. */
byte target[STEPS], head, steps = 1;
bool taken_back[STEPS];
byte moving;

inline push(bundle) { target[steps] = bundle; head = steps; steps++ }

inline hold(bundle) {
    atomic {
        held = !gone[bundle];
#ifndef FAULT_HOLD_LEAVES_THE_MARK
        mark[bundle] = 0
#endif
    }
}

inline write_label() {
    atomic {
        if
        :: NAMED != to -> push(to); step = head
        :: else
        fi
    }
}

inline take_back() {
    d_step {
        taken_back[step] = step != 0;
        do
        :: taken_back[head] -> head--
        :: else -> break
        od;
        to = NAMED
    }
}

active [2] proctype move() {
    byte to, step;
    bool held;
    atomic { moving++; if :: to = 1 :: to = 2 fi }
#ifdef FAULT_HOLD_BEFORE_LABEL
    hold(to);
    write_label();
#else
    write_label();
    hold(to);
#endif
    if
    :: !held ->
#ifndef FAULT_STEP_NOT_TAKEN_BACK
        take_back();
#ifndef FAULT_FALLBACK_NOT_HELD
        hold(to);
#ifndef FAULT_DEAD_FALLBACK_STAYS
        atomic {
            if
            :: !held && NAMED == to -> push(NO_BUNDLE)
            :: else
            fi
        }
#endif
#endif
#endif
    :: else
    fi;
    atomic { moving--; to = 0; step = 0; held = false }
}

inline mark_all() {
    mark[0] = _pid;
    mark[1] = _pid;
    mark[2] = _pid
}

/* Where the swap fails, the product begins again, which is what the other prune stands for. */
inline swap(bundle) {
    atomic {
        if
#ifdef FAULT_SWAP_IGNORES_THE_MARK
        :: labelled != bundle -> gone[bundle] = true
#else
        :: labelled != bundle && mark[bundle] == _pid -> gone[bundle] = true
#endif
        :: labelled == bundle -> mark[bundle] = 0
        :: else
        fi
    }
}

active [2] proctype prune() {
    byte labelled;
#ifdef FAULT_CHECK_BEFORE_MARKS
    labelled = NAMED;
    mark_all();
#else
    mark_all();
    labelled = NAMED;
#endif
    swap(0);
    swap(1);
    swap(2);
    labelled = 0
}

active proctype invariant() { assert(moving > 0 || !gone[NAMED]) }
