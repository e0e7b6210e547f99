/* Three servers each commit one entry to the remote cache's log. Two then fold it, while a collector trims it.
 * It holds that an acknowledged entry is in the runs, or in a segment that still counts. Entries are bits. */

#define PLACES 4
#define COUNTED(at) (through < at -> segment[at] : 0)

byte segment[PLACES + 2];
byte runs, through, trimmed; /* The head. */
byte acknowledged;

inline read_segments() {
    next = position;
    do
    :: atomic { segment[next + 1] -> next++; news = news | segment[next] }
    :: else -> break
    od
}

/* Where segments may have gone from under a server, it begins again from the runs. */
inline read_head() {
    atomic {
        goes_on = trimmed <= position;
        seen_through = through;
        seen_trimmed = trimmed;
        if
        :: !goes_on -> table = runs; position = through; news = 0
        :: else
        fi
    }
}

inline follow() {
    do
    ::
#ifdef FAULT_HEAD_BEFORE_SEGMENTS
        read_head();
        read_segments();
#else
        read_segments();
        read_head();
#endif
        if
        :: atomic { goes_on -> table = table | news; position = next; news = 0; next = 0; goes_on = false; break }
        :: else
        fi
    od
}

active [3] proctype server() {
    byte table, position, next, news, at, seen_through, seen_trimmed;
    bool goes_on;
    do
    :: atomic {
            position < PLACES;
            if
            :: !segment[position + 1] -> at = position + 1; segment[at] = 1 << _pid
            :: else -> at = 0
            fi
        }
        follow();
        if
#ifdef FAULT_ACKNOWLEDGED_BELOW_THE_TRIM
        :: at > 0 -> break
#else
        :: at > seen_trimmed -> break
#endif
        :: else
        fi
    od;
    acknowledged = acknowledged | 1 << _pid;
    atomic {
        if
        :: _pid < 2 && through == seen_through && through < position -> runs = table; through = position
        :: else
        fi;
        table = 0; position = 0; at = 0; seen_through = 0; seen_trimmed = 0
    }
}

active proctype collector() {
    byte folded, at;
    atomic { through > 0 -> folded = through }
#ifndef FAULT_DELETE_BEFORE_THE_MARK
    trimmed = folded;
#endif
    do
    :: atomic { at < folded -> at++; segment[at] = 0 }
    :: else -> break
    od;
    trimmed = folded
}

active proctype invariant() {
    assert(((runs | COUNTED(1) | COUNTED(2) | COUNTED(3) | COUNTED(4)) & acknowledged) == acknowledged)
}
