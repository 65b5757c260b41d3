package subscriberfile

import (
	"errors"
	"strings"
)

// setShadow reads a line of /etc/shadow, whose cells RFC 2307 has names for.
func (r *row) setShadow(line string) {
	cells := strings.Split(line, ":")
	if len(cells) != 9 {
		r.fail(errors.New("it does not have the nine cells of a shadow file"))
		return
	}
	// The file does not tell people from services, but a service has no password.
	r.Username, r.notPerson = cells[0], cells[0] == "root" || cells[1] == "" || isNoPassword(cells[1])
	for i, name := range []string{"userPassword", "shadowLastChange", "shadowMin", "shadowMax", "shadowWarning", "shadowInactive", "shadowExpire"} {
		if r.columns.find(name).used() {
			r.set(name, cells[i+1])
		}
	}
}

// setHtpasswd reads "user:hash", after which a comment may follow.
func (r *row) setHtpasswd(line string) {
	cells := strings.SplitN(line, ":", 3)
	if len(cells) < 2 {
		r.fail(errors.New("it is not of the form user:hash"))
		return
	}
	r.Username = strings.TrimSpace(cells[0])
	r.set("password_hash", cells[1])
}
