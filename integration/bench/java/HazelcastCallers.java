import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.nio.file.Files;
import java.nio.file.Path;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.SQLException;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Comparator;
import java.util.List;
import java.util.Map;
import java.util.concurrent.Callable;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.stream.Collectors;

import com.hazelcast.config.Config;
import com.hazelcast.config.MapStoreConfig;
import com.hazelcast.core.Hazelcast;
import com.hazelcast.map.IMap;
import com.hazelcast.map.MapStoreAdapter;

/**
 * One embedded Hazelcast member whose map writes behind to Postgres. Its arguments are the member's
 * port, a JDBC URL, the table and the number of callers. It answers each line of input with one line:
 *
 * <pre>
 * load FILE  reads the writes, a line each: id, name, points, seconds
 * run        makes them, and answers once the map is flushed
 * times      gives the nanoseconds that each write took
 * </pre>
 */
public final class HazelcastCallers {
    public record Score(long id, String name, long points, long seenAt) {}

    public static void main(String[] args) {
        try {
            serve(startMap(Integer.parseInt(args[0]), new Store(args[1], args[2])), Integer.parseInt(args[3]));
        } catch (Exception e) {
            e.printStackTrace();
            Runtime.getRuntime().halt(1);
        }
        Runtime.getRuntime().halt(0);
    }

    private static IMap<Long, Score> startMap(int port, Store store) {
        Config config = new Config()
            .setProperty("hazelcast.phone.home.enabled", "false")
            .setProperty("hazelcast.socket.bind.any", "false")
            .setProperty("hazelcast.logging.type", "none");
        var network = config.getNetworkConfig().setPort(port).setPortAutoIncrement(false);
        network.getInterfaces().setEnabled(true).addInterface("127.0.0.1");
        network.getJoin().getAutoDetectionConfig().setEnabled(false);
        network.getJoin().getMulticastConfig().setEnabled(false);
        // One second is the shortest delay that still writes behind. Offloading only helps a store
        // that blocks the partition threads, which a write-behind one does not.
        config.getMapConfig("scores").setBackupCount(0).setMapStoreConfig(new MapStoreConfig()
            .setEnabled(true).setImplementation(store).setOffload(false)
            .setWriteDelaySeconds(1).setWriteBatchSize(10_000).setWriteCoalescing(true));
        return Hazelcast.newHazelcastInstance(config).getMap("scores");
    }

    private static void serve(IMap<Long, Score> map, int callers) throws Exception {
        ExecutorService threads = Executors.newFixedThreadPool(callers);
        BufferedReader input = new BufferedReader(new InputStreamReader(System.in));
        List<Score> writes = List.of();
        long[] times = {};
        for (String line; (line = input.readLine()) != null; ) {
            String reply = "done";
            if (line.startsWith("load ")) {
                writes = Files.readAllLines(Path.of(line.substring("load ".length()))).stream().map(text -> text.split(" "))
                    .map(f -> new Score(Long.parseLong(f[0]), f[1], Long.parseLong(f[2]), Long.parseLong(f[3]))).toList();
                map.evictAll();
                System.gc();
            } else if (line.equals("run")) {
                times = write(map, writes, threads, callers);
                map.flush();
            } else {
                reply = Arrays.stream(times).mapToObj(Long::toString).collect(Collectors.joining(" "));
            }
            System.out.println(reply);
        }
    }

    private static long[] write(IMap<Long, Score> map, List<Score> writes, ExecutorService threads, int callers) throws Exception {
        long[] times = new long[writes.size()];
        List<Callable<Void>> work = new ArrayList<>();
        for (int caller = 0; caller < callers; caller++) {
            int first = caller;
            work.add(() -> {
                for (int i = first; i < times.length; i += callers) {
                    long began = System.nanoTime();
                    map.set(writes.get(i).id(), writes.get(i));
                    times[i] = System.nanoTime() - began;
                }
                return null;
            });
        }
        for (Future<Void> done : threads.invokeAll(work)) {
            done.get();
        }
        return times;
    }

    /** Writes each batch as one sorted unnest upsert. */
    private static final class Store extends MapStoreAdapter<Long, Score> {
        private final PreparedStatement upsert;

        Store(String url, String table) throws SQLException {
            Connection connection = DriverManager.getConnection(url);
            upsert = connection.prepareStatement("insert into " + table + " select id, name, points, to_timestamp(seconds)"
                + " from unnest(?::bigint[], ?::text[], ?::bigint[], ?::bigint[]) batch (id, name, points, seconds)"
                + " on conflict (id) do update set name = excluded.name, points = excluded.points, seen_at = excluded.seen_at");
        }

        @Override
        public void store(Long id, Score score) {
            storeAll(Map.of(id, score));
        }

        @Override
        public synchronized void storeAll(Map<Long, Score> batch) {
            List<Score> rows = batch.values().stream().sorted(Comparator.comparingLong(Score::id)).toList();
            try {
                upsert.setObject(1, rows.stream().mapToLong(Score::id).toArray());
                upsert.setObject(2, rows.stream().map(Score::name).toArray(String[]::new));
                upsert.setObject(3, rows.stream().mapToLong(Score::points).toArray());
                upsert.setObject(4, rows.stream().mapToLong(Score::seenAt).toArray());
                upsert.executeUpdate();
            } catch (SQLException e) {
                e.printStackTrace(); // Hazelcast's own log is off
                throw new IllegalStateException(e);
            }
        }
    }
}
