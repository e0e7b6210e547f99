/* Two collectors may take a live writer for abandoned at any time, and revoke its pin.
 * It holds that a published record's pack exists. */

mtype = { absent, standing, revoked };

mtype pin = absent;
bool names_key; /* Whether the pin lists the record that the writer is about to swap. */
byte version;   /* Of that record. */
bool exists, published;

inline name_key_in_pin() {
    atomic {
        if
        :: pin == standing -> names_key = true
#ifdef FAULT_WRITER_RESTORES_MISSING_PIN
        :: pin == absent -> pin = standing; names_key = true
#endif
#ifdef FAULT_WRITER_IGNORES_REVOKED_MARK
        :: pin == revoked -> pin = standing; names_key = true
#endif
        :: else -> refused = true
        fi
    }
}

active proctype writer() {
    byte seen;
    bool refused;
#ifdef FAULT_PACK_BEFORE_PIN
    exists = true;
    pin = standing;
#else
    pin = standing;
    exists = true;
#endif
    do
    :: refused || published -> break
    :: else ->
#ifdef FAULT_RECORD_READ_AFTER_PIN
        name_key_in_pin();
        seen = version;
#else
        seen = version;
        name_key_in_pin();
#endif
        atomic {
            if
            :: !refused && seen == version -> published = true; version++
            :: else
            fi
        }
    od;
    atomic { pin = absent; names_key = false }
}

/* Rewrites the record unchanged. Losing that swap to another write fences just as well. */
inline fence() {
    if
    :: must_fence ->
        seen = version;
        atomic { version = (seen == version -> version + 1 : version); seen = 0 }
    :: else
    fi
}

inline delete_pin() { atomic { pin = absent; names_key = false } }

active [2] proctype collector() {
    byte seen;
    bool must_fence, listed, needed;
    if
    :: atomic {
            pin != absent -> must_fence = names_key;
#ifndef FAULT_NO_REVOKED_MARK
            pin = revoked
#endif
        }
#if defined(FAULT_NO_FENCE)
        delete_pin()
#elif defined(FAULT_PIN_DELETED_BEFORE_FENCE)
        delete_pin();
        fence()
#else
        fence();
        delete_pin()
#endif
    :: skip
    fi;
    /* A writer does not check the ledger for its own packs, so a claim would change nothing here. */
#ifdef FAULT_PACKS_LISTED_AFTER_PINS
    needed = pin != absent;
    listed = exists;
#else
    listed = exists;
#ifdef FAULT_REVOKED_PIN_COVERS_NOTHING
    needed = pin == standing;
#else
    needed = pin != absent;
#endif
#endif
    needed = needed || published;
    if
    :: listed && !needed -> exists = false
    :: else
    fi
}

active proctype invariant() { assert(!published || exists) }
