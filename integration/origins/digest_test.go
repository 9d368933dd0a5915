package origins

import (
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"hash"
	"hash/adler32"
	"hash/crc32"
	"testing"
)

func digestOf(t testing.TB, algorithm string, data []byte) []byte {
	t.Helper()
	digest := map[string]hash.Hash{
		"adler32": adler32.New(), "crc32c": crc32.New(crc32.MakeTable(crc32.Castagnoli)),
		"md5": md5.New(), "sha1": sha1.New(), "sha256": sha256.New(), "sha512": sha512.New(),
	}[algorithm]
	if digest == nil {
		t.Fatalf("unknown checksum algorithm %q", algorithm)
	}
	digest.Write(data)
	return digest.Sum(nil)
}
