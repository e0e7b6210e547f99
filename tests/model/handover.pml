/* References move from pins to a split, a decision and a bundle, and the base is then deleted, while
 * a collector surveys. A listing is not atomic, and a record may be taken from a catalog as it was
 * when it was listed. Sets of packs are bit masks.
 * It holds that the survey misses no pack that it listed: the result needs them all. */

#define OF_BASE 1
#define OF_SPLIT 2
#define OF_MERGE 4
#define ALL 7
#define ABSENT 0
#define TOMBSTONE 8
#define BASE 0
#define RESULT 1

byte existing = OF_BASE;
byte pins, split, decision; /* The packs that each refers to. */
byte bundle[2];

/* Neither the split nor the merge pins what it takes from the base or from the split. */
proctype diamond() {
    pins = OF_SPLIT;
    existing = existing | OF_SPLIT;
    split = OF_SPLIT;
    pins = 0;

    pins = OF_MERGE;
    existing = existing | OF_MERGE;
    decision = ALL;
    pins = 0;
#ifdef FAULT_DONE_BEFORE_BUNDLE
    decision = 0;
    bundle[RESULT] = ALL;
#else
    bundle[RESULT] = ALL;
    decision = 0;
#endif
    /* The diamond is done, so it may be cleaned and its base deleted. */
    if
    :: split = 0; bundle[BASE] = TOMBSTONE
    :: bundle[BASE] = TOMBSTONE; split = 0
    fi
}

inline read_bundle(which) {
    if
    :: listed[which] != ABSENT && !is_read[which] ->
        is_read[which] = true;
        if
        :: record = bundle[which]
        :: record = listed[which]; /* A catalog or a summary has the listed version. */
#ifdef FAULT_KNOWN_TOMBSTONE_IS_NO_REASON_TO_LIST_AGAIN
            record = record & ALL
#endif
        fi;
        needed = needed | (record & ALL);
#ifndef FAULT_NO_SECOND_LISTING
        again = again || record == TOMBSTONE
#endif
    :: else
    fi
}

inline read_bundles() {
    again = true;
    do
    :: again ->
        again = false;
        if
        :: listed[BASE] = bundle[BASE]; listed[RESULT] = bundle[RESULT]
        :: listed[RESULT] = bundle[RESULT]; listed[BASE] = bundle[BASE]
        fi;
        read_bundle(BASE);
        read_bundle(RESULT)
    :: else -> break
    od
}

inline read_diamonds() {
#ifndef FAULT_SPLITS_ARE_NO_ROOTS
    needed = needed | split;
#endif
#ifndef FAULT_DECISIONS_ARE_NO_ROOTS
    needed = needed | decision;
#endif
}

proctype collector() {
    byte packs, needed, record, listed[2];
    bool again, is_read[2];
    packs = existing;
#if defined(FAULT_PINS_AFTER_DIAMONDS)
    read_diamonds();
    needed = needed | pins;
    read_bundles();
#elif defined(FAULT_BUNDLES_BEFORE_DIAMONDS)
    needed = pins;
    read_bundles();
    read_diamonds();
#else
    needed = pins;
    read_diamonds();
    read_bundles();
#endif
    assert((packs & ~needed) == 0)
}

init {
    atomic {
        bundle[BASE] = OF_BASE;
        run diamond();
        run collector()
    }
}
