package monitor

// Traffic counts the bytes of reads that reached the daemon, by where they came from.
type Traffic struct {
	BytesHit      int64 `json:"bytes_hit"`      // in the cache when asked for
	BytesMissed   int64 `json:"bytes_missed"`   // fetched and stored
	BytesBypassed int64 `json:"bytes_bypassed"` // fetched and not stored
}

// Add adds other to t.
func (t *Traffic) Add(other Traffic) {
	t.BytesHit += other.BytesHit
	t.BytesMissed += other.BytesMissed
	t.BytesBypassed += other.BytesBypassed
}

// Access is one period during which a file was open, from its first open to
// its last close. Times are epoch seconds.
type Access struct {
	AttachTime int64 `json:"attach_t"`
	DetachTime int64 `json:"detach_t"`
	Opens      int64 `json:"opens"`
	Traffic
}

// CloseRecord is written at a file's last close, with XCache's keys. The keys
// after n_cks_errs are our own.
type CloseRecord struct {
	Event          string   `json:"event"` // always "file_close"
	Path           string   `json:"lfn"`
	Size           int64    `json:"size"`
	BlockSize      int64    `json:"blk_size"`
	Blocks         int64    `json:"n_blks"`
	BlocksDone     int64    `json:"n_blks_done"`
	AccessCount    int64    `json:"access_cnt"`
	AttachTime     int64    `json:"attach_t"`
	DetachTime     int64    `json:"detach_t"`
	Remotes        []string `json:"remotes"`
	BytesHit       int64    `json:"b_hit"`
	BytesMissed    int64    `json:"b_miss"`
	BytesBypassed  int64    `json:"b_bypass"`
	BytesToDisk    int64    `json:"b_todisk"`
	BytesPrefetch  int64    `json:"b_prefetch"`
	ChecksumErrors int64    `json:"n_cks_errs"`

	Opens int64 `json:"opens"`
	// KernelOpens counts the opens whose reads the kernel may have served by
	// itself, through passthrough or the page cache. Those reads are in no byte count.
	KernelOpens int64 `json:"kernel_opens"`
	// Sequential marks a plain copy: the whole file, read once, in order.
	Sequential bool `json:"sequential"`
}
