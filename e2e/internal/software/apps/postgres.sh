# Makes a cluster on the first start, and runs it without root.
set -e
bin=$(printf '%s\n' /usr/lib/postgresql/*/bin | tail -n 1)
as_nobody="setpriv --reuid nobody --regid nogroup --clear-groups"
if [ ! -d /data ]; then
	install -d -o nobody /data
	$as_nobody "$bin/initdb" --no-sync --auth trust --username postgres /data
	echo "host all all samenet trust" >>/data/pg_hba.conf
fi
exec $as_nobody "$bin/postgres" -D /data -k /data -c 'listen_addresses=*' \
	-c authentication_timeout=3s -c autovacuum_naptime=3s "$@"
