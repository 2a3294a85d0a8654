# schema cksum 745559411
"""Made from schemas/wire.fbs by tools/generate.sh."""

ENUMS: dict[str, tuple[str, list[str]]] = {
    'Mode': ('ubyte', ['R', 'RW']),
    'ValueType': ('ubyte', ['Missing', 'Tombstone', 'Bytes', 'String', 'Int64']),
    'JobAction': ('ubyte', ['Check', 'Extend', 'Release', 'Done', 'Retry', 'Discard']),
    'JobState': ('ubyte', ['Ready', 'Delayed', 'Taken', 'Dead']),
    'Durability': ('ubyte', ['Durable', 'Buffered']),
    'ErrorCode': ('ushort', ['Internal', 'BadFrame', 'Unsupported', 'BadRequest', 'UnknownId', 'NotWritable', 'InvalidKey', 'AssertFailed', 'WrongType', 'Overflow', 'TooLarge', 'Full', 'Corrupt', 'Io', 'ReadOnly', 'Unauthorized', 'Busy', 'NoSuchSnapshot', 'HistoryGone', 'AlreadyExists', 'LeaseLost']),
    'MemberRole': ('ubyte', ['None', 'Leader', 'Follower', 'Learner', 'Unreachable']),
    'ChangeKind': ('ubyte', ['Set', 'Deleted', 'Expired', 'RangeDeleted']),
    'FeatureNeed': ('ubyte', ['Read', 'Write', 'Optional']),
}

UNIONS: dict[str, list[str]] = {
    'Value': ['NONE', 'BytesValue', 'StringValue', 'IntValue'],
    'Action': ['NONE', 'Get', 'Set', 'Del', 'Add', 'Expire', 'Scan', 'DelRange', 'AssertExists', 'AssertNotExists', 'AssertType', 'AssertIntEq', 'AssertBytesHashEq', 'AssertStringHashEq', 'AssertRevision', 'AssertRange', 'AssertIntBetween', 'Acquire', 'AssertHeld', 'Enqueue', 'Take', 'UpdateJob', 'ListJobs'],
    'Body': ['NONE', 'Error', 'TxnRequest', 'TxnResponse', 'DoneResponse', 'HelloRequest', 'HelloResponse', 'OpenViewRequest', 'OpenViewResponse', 'CloseViewRequest', 'WatchRequest', 'WatchStarted', 'WatchCommit', 'WatchProgress', 'InfoRequest', 'InfoResponse', 'ManifestRequest', 'ManifestResponse', 'CheckpointRequest', 'ValidateRequest', 'ValidateResponse', 'GrowRequest', 'CreateSnapshotRequest', 'ListSnapshotsRequest', 'ListSnapshotsResponse', 'DropSnapshotRequest', 'RollbackRequest', 'WaitRequest', 'CountViewRequest', 'ClusterStatusRequest', 'ClusterStatusResponse', 'InitClusterRequest', 'TransferLeadRequest', 'RemoveMemberRequest', 'PeerRequest', 'PeerResponse'],
}

TABLES: dict[str, list[tuple[str, str, int | None]]] = {
    'BytesValue': [
        ('data', '[ubyte]', 0),
    ],
    'StringValue': [
        ('text', 'string', 0),
    ],
    'IntValue': [
        ('value', 'long', 0),
    ],
    'Record': [
        ('key', '[ubyte]', 0),
        ('value', 'Value', 0),
        ('revision', 'ulong', 0),
        ('expires_at_ms', 'ulong', 0),
        ('flags', 'uint', 0),
    ],
    'KeyEntry': [
        ('id', 'uint', 0),
        ('mode', 'Mode', 0),
        ('key', '[ubyte]', 0),
    ],
    'RangeEntry': [
        ('id', 'uint', 0),
        ('mode', 'Mode', 0),
        ('start', '[ubyte]', 0),
        ('end', '[ubyte]', 0),
    ],
    'Get': [
        ('key', 'uint', 0),
    ],
    'Set': [
        ('key', 'uint', 0),
        ('value', 'Value', 0),
        ('ttl_ms', 'ulong', 0),
        ('keep_ttl', 'bool', 0),
        ('flags', 'uint', 0),
        ('expires_at_ms', 'ulong', 0),
    ],
    'Del': [
        ('key', 'uint', 0),
    ],
    'Add': [
        ('key', 'uint', 0),
        ('delta', 'long', 0),
    ],
    'Expire': [
        ('key', 'uint', 0),
        ('ttl_ms', 'ulong', 0),
    ],
    'Scan': [
        ('range', 'uint', 0),
        ('limit', 'uint', 0),
        ('reverse', 'bool', 0),
        ('keys_only', 'bool', 0),
    ],
    'DelRange': [
        ('range', 'uint', 0),
    ],
    'AssertExists': [
        ('key', 'uint', 0),
    ],
    'AssertNotExists': [
        ('key', 'uint', 0),
    ],
    'AssertType': [
        ('key', 'uint', 0),
        ('expected', 'ValueType', 0),
    ],
    'AssertIntEq': [
        ('key', 'uint', 0),
        ('expected', 'long', 0),
    ],
    'AssertBytesHashEq': [
        ('key', 'uint', 0),
        ('hash', 'ulong', 0),
    ],
    'AssertStringHashEq': [
        ('key', 'uint', 0),
        ('hash', 'ulong', 0),
    ],
    'AssertRevision': [
        ('key', 'uint', 0),
        ('revision', 'ulong', 0),
    ],
    'AssertRange': [
        ('range', 'uint', 0),
        ('count', 'ulong', 0),
        ('revision', 'ulong', 0),
    ],
    'AssertIntBetween': [
        ('key', 'uint', 0),
        ('min', 'long', 0),
        ('max', 'long', 0),
    ],
    'Acquire': [
        ('key', 'uint', 0),
        ('counter', 'uint', 0),
        ('ttl_ms', 'ulong', 0),
    ],
    'AssertHeld': [
        ('key', 'uint', 0),
        ('fence', 'ulong', 0),
    ],
    'Enqueue': [
        ('queue', 'uint', 0),
        ('value', 'Value', 0),
        ('delay_ms', 'ulong', 0),
        ('max_attempts', 'uint', 0),
    ],
    'Take': [
        ('queue', 'uint', 0),
        ('limit', 'uint', 1),
        ('lease_ms', 'ulong', 0),
        ('max_attempts', 'uint', 0),
    ],
    'UpdateJob': [
        ('queue', 'uint', 0),
        ('job', 'ulong', 0),
        ('action', 'JobAction', 0),
        ('lease', 'ulong', 0),
        ('ms', 'ulong', 0),
    ],
    'ListJobs': [
        ('queue', 'uint', 0),
        ('after', 'ulong', 0),
        ('list', 'JobState', None),
    ],
    'Job': [
        ('id', 'ulong', 0),
        ('value', 'Value', 0),
        ('attempts', 'uint', 0),
        ('lease', 'ulong', 0),
    ],
    'JobCounts': [
        ('ready', 'ulong', 0),
        ('delayed', 'ulong', 0),
        ('taken', 'ulong', 0),
        ('dead', 'ulong', 0),
        ('oldest_ms', 'ulong', 0),
    ],
    'Op': [
        ('action', 'Action', 0),
    ],
    'TxnRequest': [
        ('keys', '[KeyEntry]', 0),
        ('ranges', '[RangeEntry]', 0),
        ('ops', '[Op]', 0),
        ('durability', 'Durability', 0),
        ('snapshot', 'string', 0),
        ('token', '[ubyte]', 0),
        ('sequence', 'ulong', 0),
        ('resent', 'bool', 0),
        ('view', 'ulong', 0),
    ],
    'WaitRequest': [
        ('txn', 'TxnRequest', 0),
        ('wait_ms', 'ulong', 0),
        ('waited_ms', 'ulong', 0),
        ('more', 'bool', 0),
    ],
    'OpResult': [
        ('record', 'Record', 0),
        ('count', 'ulong', 0),
        ('sum', 'long', 0),
        ('records', '[Record]', 0),
        ('more', 'bool', 0),
        ('jobs', '[Job]', 0),
        ('counts', 'JobCounts', 0),
    ],
    'TxnResponse': [
        ('revision', 'ulong', 0),
        ('results', '[OpResult]', 0),
        ('replayed', 'bool', 0),
        ('waited_ms', 'ulong', 0),
    ],
    'Error': [
        ('code', 'ErrorCode', 0),
        ('message', 'string', 0),
        ('op', 'int', -1),
        ('oldest_revision', 'ulong', 0),
    ],
    'DoneResponse': [
        ('revision', 'ulong', 0),
    ],
    'HelloRequest': [
        ('access_token', 'string', 0),
    ],
    'HelloResponse': [
        ('wire_schema', 'ushort', 0),
        ('max_frame_size', 'ulong', 0),
        ('retry_window_ms', 'ulong', 0),
        ('role', 'MemberRole', 0),
        ('term', 'ulong', 0),
    ],
    'OpenViewRequest': [
        ('snapshot', 'string', 0),
        ('skip_count', 'bool', 0),
    ],
    'OpenViewResponse': [
        ('view', 'ulong', 0),
        ('revision', 'ulong', 0),
        ('keys', 'ulong', 0),
        ('uncounted', 'bool', 0),
    ],
    'CountViewRequest': [
        ('view', 'ulong', 0),
    ],
    'CloseViewRequest': [
        ('view', 'ulong', 0),
    ],
    'WatchRequest': [
        ('start', '[ubyte]', 0),
        ('end', '[ubyte]', 0),
        ('after', 'ulong', None),
        ('bookmark', '[ubyte]', 0),
    ],
    'WatchStarted': [
        ('revision', 'ulong', 0),
        ('bookmark', '[ubyte]', 0),
    ],
    'Change': [
        ('kind', 'ChangeKind', 0),
        ('key', '[ubyte]', 0),
        ('end', '[ubyte]', 0),
        ('record', 'Record', 0),
    ],
    'WatchCommit': [
        ('revision', 'ulong', 0),
        ('changes', '[Change]', 0),
        ('continued', 'bool', 0),
        ('bookmark', '[ubyte]', 0),
    ],
    'WatchProgress': [
        ('revision', 'ulong', 0),
        ('bookmark', '[ubyte]', 0),
    ],
    'InfoRequest': [
    ],
    'RegionUse': [
        ('name', 'string', 0),
        ('bytes', 'ulong', 0),
        ('used_bytes', 'ulong', 0),
    ],
    'InfoResponse': [
        ('format_major', 'ushort', 0),
        ('format_minor', 'ushort', 0),
        ('disk_schema', 'ushort', 0),
        ('wal_schema', 'ushort', 0),
        ('wire_schema', 'ushort', 0),
        ('stopped', 'string', 0),
        ('uptime_ms', 'ulong', 0),
        ('time_ms', 'ulong', 0),
        ('last_revision', 'ulong', 0),
        ('durable_revision', 'ulong', 0),
        ('checkpointed_revision', 'ulong', 0),
        ('keys', 'ulong', 0),
        ('file_bytes', 'ulong', 0),
        ('free_bytes', 'ulong', 0),
        ('large_value_bytes', 'ulong', 0),
        ('backlog_bytes', 'ulong', 0),
        ('regions', '[RegionUse]', 0),
        ('snapshots', 'ulong', 0),
        ('memory_limit', 'ulong', 0),
        ('pending_bytes', 'ulong', 0),
        ('cache_bytes', 'ulong', 0),
        ('cache_hits', 'ulong', 0),
        ('cache_misses', 'ulong', 0),
        ('cache_hit_rate', 'double', 0),
        ('active_transactions', 'ulong', 0),
        ('commits', 'ulong', 0),
        ('aborts', 'ulong', 0),
        ('commits_per_second', 'double', 0),
        ('aborts_per_second', 'double', 0),
        ('groups', 'ulong', 0),
        ('mean_group_size', 'double', 0),
        ('largest_group_size', 'ulong', 0),
        ('checkpoints', 'ulong', 0),
        ('checkpoint_running', 'bool', 0),
        ('log_bytes_written', 'ulong', 0),
        ('checkpoint_bytes_written', 'ulong', 0),
        ('sweeps', 'ulong', 0),
        ('swept_keys', 'ulong', 0),
        ('connections', 'ulong', 0),
        ('open_views', 'ulong', 0),
        ('oldest_view_ms', 'ulong', 0),
        ('waiting_transactions', 'ulong', 0),
    ],
    'ManifestRequest': [
    ],
    'Feature': [
        ('name', 'string', 0),
        ('need', 'FeatureNeed', 0),
    ],
    'Region': [
        ('name', 'string', 0),
        ('offset', 'ulong', 0),
        ('length', 'ulong', 0),
    ],
    'ManifestResponse': [
        ('format_major', 'ushort', 0),
        ('format_minor', 'ushort', 0),
        ('disk_schema', 'ushort', 0),
        ('wal_schema', 'ushort', 0),
        ('wire_schema', 'ushort', 0),
        ('uuid', 'string', 0),
        ('created_at_ms', 'ulong', 0),
        ('page_size', 'uint', 0),
        ('inline_threshold', 'uint', 0),
        ('assertion_hash', 'string', 0),
        ('features', '[Feature]', 0),
        ('regions', '[Region]', 0),
    ],
    'CheckpointRequest': [
    ],
    'ValidateRequest': [
    ],
    'Fault': [
        ('region', 'string', 0),
        ('page', 'ulong', None),
        ('keys', 'string', 0),
        ('problem', 'string', 0),
    ],
    'ValidateResponse': [
        ('pages', 'ulong', 0),
        ('keys', 'ulong', 0),
        ('faults', '[Fault]', 0),
        ('unlisted_faults', 'ulong', 0),
        ('notes', '[string]', 0),
    ],
    'GrowRequest': [
        ('size', 'ulong', 0),
    ],
    'CreateSnapshotRequest': [
        ('name', 'string', 0),
    ],
    'ListSnapshotsRequest': [
    ],
    'SnapshotInfo': [
        ('name', 'string', 0),
        ('revision', 'ulong', 0),
        ('created_at_ms', 'ulong', 0),
        ('keys', 'ulong', 0),
        ('exclusive_bytes', 'ulong', 0),
    ],
    'ListSnapshotsResponse': [
        ('snapshots', '[SnapshotInfo]', 0),
    ],
    'DropSnapshotRequest': [
        ('name', 'string', 0),
    ],
    'RollbackRequest': [
        ('name', 'string', 0),
    ],
    'ClusterStatusRequest': [
    ],
    'ClusterMember': [
        ('addr', 'string', 0),
        ('role', 'MemberRole', 0),
        ('revision', 'ulong', 0),
        ('lag', 'ulong', 0),
        ('problem', 'string', 0),
    ],
    'ClusterStatusResponse': [
        ('leader', 'string', 0),
        ('term', 'ulong', 0),
        ('members', '[ClusterMember]', 0),
    ],
    'InitClusterRequest': [
    ],
    'TransferLeadRequest': [
        ('addr', 'string', 0),
    ],
    'RemoveMemberRequest': [
        ('addr', 'string', 0),
    ],
    'PeerRequest': [
        ('message', '[ubyte]', 0),
    ],
    'PeerResponse': [
        ('message', '[ubyte]', 0),
    ],
    'Message': [
        ('id', 'ulong', 0),
        ('body', 'Body', 0),
    ],
}
