/* One live chunk has a copy in each of two packs. One collector runs twice, and its first run may repack
 * the chunk into a third. Another runs once, beside both. Sets of packs and of files are bit masks.
 * It holds that some pack with the chunk exists and is listed by an index file. */

#define FIRST 0
#define SECOND 1
#define OTHER 2
#define REPACKED 4
#define has(set, member) (((set) >> (member)) & 1)

byte existing = 3;
/* The packs that each index file lists: a rewrite by each run, the original, and the repack's. */
byte index[5];
byte condemned, deleting, doomed;
byte owned[3]; /* The part of `deleting` that is under each run's id. */

/* Any subset, for a choice that rests on clocks, sizes or the ledger's bound. */
inline some_of(set, chosen) {
    if :: chosen = set & 1 :: chosen = 0 fi;
    if :: chosen = chosen | (set & 2) :: skip fi;
    if :: chosen = chosen | (set & 4) :: skip fi
}

inline claim() {
    atomic {
        if
        :: deleting != 0 /* It leaves the other run its claim, and claims nothing. */
        :: some_of(condemned, claimed);
            condemned = condemned & ~claimed;
#ifndef FAULT_CLAIM_BESIDE_ANOTHER
            claimed = claimed | deleting;
            owned[FIRST] = 0; owned[SECOND] = 0; owned[OTHER] = 0;
#endif
            deleting = deleting | claimed;
            owned[me] = claimed
        fi
    }
}

inline read_ledger() {
#ifdef FAULT_KEEPER_MAY_BE_DOOMED
    skip
#else
    unusable = doomed
#endif
}

inline read_index(file) {
    indexed = indexed | index[file];
    files = files | (index[file] -> 1 << file : 0)
}

/* A listing is not atomic, so it may miss both a rewrite and the files that this replaces. */
inline read_indexes() {
    d_step { read_index(FIRST); read_index(SECOND); read_index(OTHER) }
    d_step { read_index(3); read_index(4) }
}

inline survey() {
#ifdef FAULT_PACKS_LISTED_BEFORE_LEDGER
    read_indexes();
    present = existing;
    read_ledger();
#elif defined(FAULT_PACKS_LISTED_BEFORE_INDEXES)
    read_ledger();
    present = existing;
    read_indexes();
#else
    read_ledger();
    read_indexes();
    present = existing;
#endif
    /* The product prefers some copies to others, which safety must not rest on. */
    atomic {
        indexed = indexed & present;
        usable = indexed & ~unusable;
        if
        :: has(usable, 0) -> keeper = 1
        :: has(usable, 1) -> keeper = 2
        :: has(usable, 2) -> keeper = 4
        :: else /* It fails, and reprieves its claim. */
        fi;
        present = 0;
        usable = 0;
        unusable = 0
    }
}

inline settle() {
    atomic {
#ifndef FAULT_SETTLES_A_LOST_CLAIM
        claimed = (owned[me] == claimed -> claimed : 0);
#endif
        going = (keeper -> claimed & ~keeper : 0);
        doomed = doomed | going;
        condemned = condemned | (claimed & ~going);
        deleting = deleting & ~claimed;
        owned[me] = 0;
        claimed = 0;
        going = doomed
    }
}

inline delete_index(file) { index[file] = (has(files, file) -> 0 : index[file]) }

inline delete_replaced_indexes() {
    d_step { delete_index(FIRST); delete_index(SECOND); delete_index(OTHER) }
    d_step { delete_index(3); delete_index(4); files = 0 }
}

inline write_index() { d_step { index[me] = indexed & ~going; indexed = 0 } }

inline rewrite_indexes() {
#ifdef FAULT_OLD_INDEX_DELETED_FIRST
    delete_replaced_indexes();
    write_index()
#else
    write_index();
    delete_replaced_indexes()
#endif
}

inline delete_packs() {
    existing = existing & ~(going & 1);
    existing = existing & ~(going & 6)
}

inline strike() { doomed = doomed & ~going }

proctype collector(byte me) {
    byte claimed, unusable, usable, present, indexed, files, keeper, going;
#ifdef FAULT_SURVEY_BEFORE_CLAIM
    survey();
    claim();
#else
    claim();
    survey();
#endif
    settle();
    if
    :: keeper ->
#ifdef FAULT_STRIKE_BEFORE_DELETE
        strike();
#endif
        if
        :: rewrite_indexes(); delete_packs()
        :: delete_packs(); rewrite_indexes() /* On a full disk. */
        fi;
        strike()
    :: else
    fi;
    d_step { going = 0; indexed = 0; files = 0; keeper = 0 }
    if
    :: me == FIRST ->
        if
        :: atomic { existing & 3 & ~doomed -> existing = existing | REPACKED }
            index[4] = REPACKED
        :: skip
        fi;
        /* A pin covered the new pack until here. Safety does not rest on what is condemned. */
        atomic {
            some_of(existing & ~deleting & ~doomed, condemned);
            run collector(SECOND)
        }
    :: else
    fi
}

/* Earlier runs may have condemned any of the packs. */
init {
    atomic {
        index[3] = 3;
        some_of(3, condemned);
        run collector(FIRST);
        run collector(OTHER)
    }
    assert(existing & (index[FIRST] | index[SECOND] | index[OTHER] | index[3] | index[4]))
}
