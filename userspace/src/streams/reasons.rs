//! The names of supervision's denials and alerts.

baywall_common::reasons! {
    Reason {
        GooseRevision = "goose.wrong_revision": "its confRev is not the rule's conf_rev",
        GooseDataSet = "goose.wrong_data_set": "its datSet is not the rule's dat_set",
        GooseTest = "goose.test_denied": "it is marked as test, simulation or not commissioned, which its rule denies",
        GooseSequence = "goose.out_of_sequence": "no recent frame leads up to its state, and its rule denies that",
        SvRevision = "sv.wrong_revision": "its confRev is not the rule's conf_rev",
        SvTest = "sv.test_denied": "it is marked as simulation, which its rule denies",
        SvSequence = "sv.out_of_sequence": "no recent frame leads up to its smpCnt, and its rule denies that",
        SvUnsynchronised = "sv.unsynchronised_denied": "its smpSynch is 0, which its rule denies",
    }
}

baywall_common::reasons! {
    Alert {
        StateBack = "goose.st_num_back": "stNum went back: a replay, or a second sender",
        StateJump = "goose.st_num_jump": "stNum skipped states: lost events, or a forgery",
        SequenceBack = "goose.sq_num_back": "sqNum did not advance: a replay, or a second sender",
        SequenceJump = "goose.sq_num_jump": "sqNum skipped: lost frames, or a forgery",
        Restarted = "goose.restarted": "stNum began again, as it does when a publisher reboots",
        DataChanged = "goose.data_changed": "the data changed without a new stNum",
        GooseReconfigured = "goose.reconfigured": "the publisher's datSet, confRev or number of entries changed",
        GooseTimeout = "goose.timeout": "no frame came within timeAllowedToLive",
        GooseTest = "goose.test": "the publisher sets its test or simulation flag",
        NeedsCommissioning = "goose.needs_commissioning": "the publisher sets ndsCom",
        GoosePublishers = "goose.two_publishers": "two source addresses publish one control block",
        GooseLength = "goose.wrong_length": "the header's Length is not that of the message",
        Gap = "sv.gap": "smpCnt skipped: lost samples, or a forgery",
        Repeat = "sv.repeat": "smpCnt repeated or went back: a loop, a replay or a second sender",
        Unsynchronised = "sv.unsynchronised": "smpSynch is 0: the samples follow no clock",
        ClockChanged = "sv.clock_changed": "smpSynch changed, so the samples follow another clock",
        SvReconfigured = "sv.reconfigured": "the publisher's confRev changed",
        SvTimeout = "sv.timeout": "no sample came for a second",
        SvTest = "sv.test": "the publisher sets its simulation flag",
        SvPublishers = "sv.two_publishers": "two source addresses publish one svID",
        SvLength = "sv.wrong_length": "the header's Length, or noASDU, is not that of the message",
    }
}
