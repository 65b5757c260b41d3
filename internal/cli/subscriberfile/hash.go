package subscriberfile

import (
	"errors"
	"slices"
	"strings"

	"github.com/keyward/keyward/authenticators/password"
	"github.com/keyward/keyward/internal/accounts"
)

// readPassword leaves a damaged hash, or a password in the clear, for the daemon to refuse.
func (r *row) readPassword() {
	r.PasswordHash = r.one("password_hash")
	hash := r.PasswordHash
	if strings.HasPrefix(hash, "{") {
		hash = hash[strings.Index(hash, "}")+1:]
	}
	djangoUnusable := len(hash) == 41 && hash[0] == '!' && !strings.Contains(hash, "$")
	switch {
	case r.PasswordHash == "":
	case djangoUnusable || isNoPassword(hash):
		r.PasswordHash = ""
	case strings.HasPrefix(hash, "!") || strings.HasPrefix(hash, "*LK*") || strings.HasPrefix(hash, "*LOCKED*"):
		r.shut(accounts.ShutLocked)
	default:
		_, digest, err := password.ParseLegacy(r.PasswordHash)
		digest.Wipe()
		if unknown, ok := errors.AsType[*password.UnknownScheme](err); ok {
			r.dropPassword("its scheme, " + unknown.Name + ", is not read")
		}
	}
}

// isNoPassword knows how shadow files say that there is none, and how Google hides it.
func isNoPassword(hash string) bool {
	return slices.Contains([]string{"*", "!", "!!", "!*", "x", "NP", "****"}, hash)
}

func (r *row) dropPassword(why string) { r.PasswordHash, r.Unread = "", why }
