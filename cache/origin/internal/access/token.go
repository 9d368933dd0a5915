package access

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"unicode"

	textunicode "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxSecretSize = 64 << 10

// Token returns the bearer token, or "" if there is none. Without a TokenFile
// it follows WLCG discovery: $BEARER_TOKEN, the file $BEARER_TOKEN_FILE,
// $XDG_RUNTIME_DIR/bt_u<euid>, then /tmp/bt_u<euid>.
func (s *Settings) Token() (string, error) {
	if s.TokenFile != "" {
		text, err := readSecret(s.TokenFile)
		if err != nil {
			return "", unusable("token file", err)
		}
		return checkToken(text, s.TokenFile)
	}
	if s.Anonymous {
		return "", nil
	}
	if token, err := checkToken(os.Getenv("BEARER_TOKEN"), "$BEARER_TOKEN"); token != "" || err != nil {
		return token, err
	}
	for _, file := range tokenFiles() {
		text, err := readSecret(file)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			return "", unusable("token file", err)
		}
		if token, err := checkToken(text, file); token != "" || err != nil {
			return token, err
		}
	}
	return "", nil
}

func tokenFiles() []string {
	var files []string
	if file := os.Getenv("BEARER_TOKEN_FILE"); file != "" {
		files = append(files, file)
	}
	for _, dir := range []string{os.Getenv("XDG_RUNTIME_DIR"), "/tmp"} {
		if file := filepath.Join(dir, fmt.Sprintf("bt_u%d", os.Geteuid())); dir != "" && ownFile(file) {
			files = append(files, file)
		}
	}
	return files
}

// ownFile keeps another user from planting a credential under a well-known
// name in a shared directory.
func ownFile(path string) bool {
	info, err := os.Lstat(path)
	if err != nil {
		return false
	}
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && (int(stat.Uid) == os.Geteuid() || stat.Uid == 0)
}

func checkToken(text, source string) (string, error) {
	token := strings.TrimSpace(text)
	if strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return "", unusable("token", fmt.Errorf("%s must hold one token, in printable ASCII without spaces", source))
	}
	return token, nil
}

// Password returns the password that goes with User, or "" without a PasswordFile.
func (s *Settings) Password() (string, error) {
	if s.PasswordFile == "" {
		return "", nil
	}
	text, err := readSecret(s.PasswordFile)
	if err != nil {
		return "", unusable("password file", err)
	}
	password := strings.TrimSpace(text)
	if strings.ContainsFunc(password, unicode.IsControl) {
		return "", unusable("password file", fmt.Errorf("%s must hold one line of text", s.PasswordFile))
	}
	return password, nil
}

func readSecret(path string) (string, error) {
	text, err := readText(path, maxSecretSize)
	return string(text), err
}

// readText reads a file as an editor may have saved it: with a byte order
// mark, or in UTF-16.
func readText(path string, limit int64) ([]byte, error) {
	// Opening a FIFO would otherwise wait for a writer.
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	raw, err := io.ReadAll(io.LimitReader(file, limit+1))
	if err != nil {
		return nil, err
	}
	if int64(len(raw)) > limit {
		return nil, fmt.Errorf("%s is larger than %d KiB", path, limit>>10)
	}
	text, _, err := transform.Bytes(textunicode.BOMOverride(transform.Nop), raw)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

// unusable reports a credential that cannot be used. It hides the cause from
// errors.Is, since a missing token file must not read as a missing remote file.
func unusable(what string, cause error) error {
	return fmt.Errorf("%w: %s: %s", fs.ErrPermission, what, cause.Error())
}
