/* An upload with a label, against a `repo delete` with or without --force, and a `repo create` of the
 * same name. Initializing a diamond takes the upload's first steps.
 * Once the upload has ended, it holds that a deleted repo has no bundle or label, that the label's
 * bundle exists, and that only --force takes anything from an upload that succeeded. */

bool repo = true, repo_marked;
bool bundle, bundle_marked, label;
bool forced, ended, succeeded;

inline hold_repo() {
    atomic {
        held = repo;
#ifndef FAULT_HOLD_LEAVES_THE_MARK
        repo_marked = false
#endif
    }
}

active proctype upload() {
    bool held;
    repo;
#ifdef FAULT_HOLD_BEFORE_BUNDLE
    hold_repo();
    bundle = true;
#else
    bundle = true;
    hold_repo();
#endif
    if
    :: held ->
        label = true;
        atomic { succeeded = bundle; bundle_marked = false }
#ifndef FAULT_LABEL_NOT_TAKEN_BACK
        label = label && succeeded
#endif
    :: else ->
#ifndef FAULT_BUNDLE_NOT_UNDONE
        bundle = false
#endif
    fi;
    ended = true
}

inline delete_bundle_and_its_label() {
    do
    :: bundle_marked = true;
        label = false;
        atomic {
            if
            :: bundle_marked -> bundle = false; break
            :: else
            fi
        }
    od
}

/* The swap that follows may still fail, so this must spare what an upload has made since the check. */
inline forget_labels() {
#ifdef FAULT_FORGETS_LABELS_OF_LIVE_BUNDLES
    label = false
#else
    if
    :: label ->
        if
        :: !bundle -> label = false
        :: else
        fi
    :: else
    fi
#endif
}

active proctype delete() {
    bool has_bundle;
    if :: forced = true :: skip fi;
    do
    ::
#ifdef FAULT_CHECK_BEFORE_MARK
        has_bundle = bundle;
        repo_marked = true;
#else
        repo_marked = true;
        has_bundle = bundle;
#endif
        if
        :: has_bundle && !forced -> repo_marked = false; break
        :: has_bundle && forced -> delete_bundle_and_its_label()
        :: else
        fi;
        forget_labels();
        atomic {
            if
            :: repo_marked -> repo = false; repo_marked = false; break
            :: else
            fi
        }
    od
}

active proctype create() { atomic { !repo -> repo = true } }

active proctype invariant() {
    atomic {
        ended ->
        assert(repo || !bundle);
        assert(bundle || !label);
        assert(forced || !succeeded || (bundle && label))
    }
}
